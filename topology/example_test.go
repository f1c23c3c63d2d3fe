package topology_test

import (
	"fmt"
	"log"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/topology"
)

// Every node of a Galera cluster accepts writes, so its pool needs MultiWriter.
func ExampleConfig() {
	cfg, err := alias.Config{
		Pools: map[string]alias.Pool{"main": {
			URL:      "mariadb://app@db1,db2,db3/shop",
			Topology: topology.Config{MultiWriter: true, Refresh: 10 * time.Second},
		}},
		Aliases: map[string]alias.Alias{"Orders": {Pool: "main"}},
	}.Resolve()
	if err != nil {
		log.Fatal(err)
	}
	settings := cfg.Pools["main"].Topology
	fmt.Println(settings.Refresh, settings.HighRefresh, settings.SearchInterval)
	// Output: 10s 100ms 25ms
}
