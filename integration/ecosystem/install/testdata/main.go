// This is a user's first program: it makes a query and writes an audit entry.
package main

import (
	"context"
	"fmt"
	"log"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/pool"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func main() {
	ctx := context.Background()
	cfg := must(alias.Load("standfast.yaml"))
	reg := must(pool.Open(cfg))
	defer reg.Close(ctx)
	trail := must(audit.Open(reg, cfg.Audit))
	defer trail.Close(ctx)

	if err := must(trail.Logger("Security")).Log(ctx, audit.Entry{Actor: "u17", Action: "login"}); err != nil {
		log.Fatal(err)
	}
	var actor string
	if err := must(reg.Get("Orders")).QueryRowContext(ctx, "select actor from audit_log").Scan(&actor); err != nil {
		log.Fatal(err)
	}
	fmt.Println(actor)
}
