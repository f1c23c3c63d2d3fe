package alias_test

import (
	"fmt"
	"log"

	"github.com/standfast-db/standfast/alias"
)

func Example() {
	cfg, err := alias.Parse([]byte(`
pools:
  main:
    url: postgres://app:secret@db1,db2/shop?pool_max_conns=20
aliases:
  Orders: {pool: main}
  Reports: {pool: main, mode: reader-or-writer, max_conns: 5}
`))
	if err != nil {
		log.Fatal(err)
	}
	cfg, err = cfg.Resolve()
	if err != nil {
		log.Fatal(err)
	}
	reports := cfg.Aliases["Reports"]
	pool := cfg.Pools[reports.Pool]
	fmt.Println(reports.Mode, reports.MaxConns, "of", pool.MaxConns)
	fmt.Println(pool.ConnectTimeout)
	// Output:
	// reader-or-writer 5 of 20
	// 3s
}

func ExampleParse_mistakes() {
	_, err := alias.Parse([]byte(`pools:
  main:
    url: postgres://app@db1/shop
    max_con: 20
    connect_timeout: 5
aliases:
  Orders: {pool: mian}
`))
	fmt.Println(err)
	// Output:
	// line 4, column 5: pools.main.max_con: unknown key; did you mean "max_conns"?
	// line 5, column 22: pools.main.connect_timeout: 5 has no unit; write 5s for seconds or 5ms for milliseconds
	// line 7, column 18: aliases.Orders.pool: there is no pool "mian"; did you mean "main"?
}
