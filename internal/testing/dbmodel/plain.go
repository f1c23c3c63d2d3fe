package dbmodel

import (
	"database/sql"
	"net/netip"
	"strings"

	gomysql "github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/require"
)

// URL is that of a pool on the given hosts, each with its port. It ends with a query, which may be extended.
func (c *Cluster) URL(hosts ...string) string {
	return string(c.opts.Flavour.Engine()) + "://app@" + strings.Join(hosts, ",") + "/shop?sslmode=disable"
}

// Open returns the plain driver's handle on an address, which is closed with the test.
func (c *Cluster) Open(addr netip.AddrPort) (db *sql.DB) {
	if c.isPostgres() {
		cfg, err := pgx.ParseConfig(c.URL(addr.String()))
		require.NoError(c.t, err)
		cfg.DialFunc = c.opts.Network.Dial
		db = stdlib.OpenDB(*cfg)
	} else {
		cfg := gomysql.NewConfig()
		cfg.Net, cfg.Addr, cfg.DialFunc, cfg.Logger = "tcp", addr.String(), c.opts.Network.Dial, &gomysql.NopLogger{}
		connector, err := gomysql.NewConnector(cfg)
		require.NoError(c.t, err)
		db = sql.OpenDB(connector)
	}
	c.t.Cleanup(func() { db.Close() })
	return db
}
