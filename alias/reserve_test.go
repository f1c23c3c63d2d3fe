package alias_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/alias"
)

func TestReserves(t *testing.T) {
	for name, tc := range map[string]struct {
		audit, orders alias.Alias
		problem       string
	}{
		"one connection is left": {audit: alias.Alias{ReservedConns: 3}},
		"all are shared out":     {audit: alias.Alias{ReservedConns: 3}, orders: alias.Alias{ReservedConns: 1}},
		"none is left":           {audit: alias.Alias{ReservedConns: 4}, problem: `aliases.Orders: other aliases reserve all 4 connections of pool "main"`},
		"more than there are":    {audit: alias.Alias{ReservedConns: 3}, orders: alias.Alias{ReservedConns: 2}, problem: "add up to 5, above its max_conns of 4"},
		"more than it may hold":  {audit: alias.Alias{ReservedConns: 3, MaxConns: 2}, problem: "aliases.Audit.reserved_conns: 3 is above the alias's max_conns"},
		"a negative reserve":     {audit: alias.Alias{ReservedConns: -1}, problem: "aliases.Audit.reserved_conns: -1 is negative"},
		"a negative wait":        {audit: alias.Alias{MaxWait: -time.Second}, problem: "aliases.Audit.max_wait: -1s is negative"},
	} {
		t.Run(name, func(t *testing.T) {
			tc.audit.Pool, tc.orders.Pool = "main", "MAIN"
			_, err := alias.Config{
				Pools:   map[string]alias.Pool{"main": {URL: "postgres://db1/shop", MaxConns: 4}, "other": {URL: "postgres://db2/shop"}},
				Aliases: map[string]alias.Alias{"Audit": tc.audit, "Orders": tc.orders, "Elsewhere": {Pool: "other", ReservedConns: 10}},
			}.Resolve()
			if tc.problem == "" {
				assert.NoError(t, err)
			} else {
				assert.ErrorContains(t, err, tc.problem)
			}
		})
	}
}
