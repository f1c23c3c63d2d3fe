package topology

import (
	"cmp"
	"math"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
)

// Dialect says how the members of a cluster are found.
type Dialect string

// The dialects.
const (
	// Auto ("auto") asks the server whether it is Aurora or Multi-AZ, and is Static
	// otherwise.
	Auto = Dialect(engine.Auto)
	// Static ("static") uses the hosts in the URL and no others.
	Static = Dialect(engine.Static)
	// Aurora ("aurora") discovers the instances of an Amazon Aurora cluster.
	Aurora = Dialect(engine.Aurora)
	// MultiAZ ("multi-az") discovers the instances of an Amazon RDS Multi-AZ cluster.
	MultiAZ = Dialect(engine.MultiAZ)
)

// Never is the [Config.ReviveAfter] that leaves a refused writer to the operator. In a
// file it is written "never".
const Never time.Duration = math.MaxInt64

// Config holds the topology settings of one pool alias. A zero field means
// its default.
type Config struct {
	// Dialect says how members are found. Default: Auto.
	Dialect Dialect
	// HostPattern turns a discovered instance's id into its address: "?"
	// stands for the id, and a port may follow. Default: derived from an RDS
	// endpoint.
	HostPattern string
	// Refresh is the time between probes while all is well. Unless it is set, a pool
	// of one server with no fail-fast alias is probed only while it is used. Default: 30s.
	Refresh time.Duration
	// HighRefresh is the time between probes for 30s after a failover.
	// Default: 100ms.
	HighRefresh time.Duration
	// SearchInterval is the time between probes while there is no writer.
	// Default: 25ms.
	SearchInterval time.Duration
	// StallAfter is how long a call waits before the hosts are probed.
	// Default: 1s.
	StallAfter time.Duration
	// PoolerTimeout is how long a pooler such as PgBouncer may take logins and answer no
	// statement, on any connection, before it counts as down. Default: 15s.
	PoolerTimeout time.Duration
	// MultiWriter says that several hosts accept writes by design, as in
	// Galera. The first healthy one is used until it fails. Default: false.
	MultiWriter bool
	// ReviveAfter is how long there must have been no writer before the last
	// writer's own address, or a wholly rebuilt cluster, is accepted although it
	// lacks later writes. It may be [Never]. Default: 5m.
	ReviveAfter time.Duration
	// GreenNodeReplacement tries a green instance's name without its green part
	// once it no longer exists, as after a blue/green switchover. Default: true.
	GreenNodeReplacement *bool
}

// WithDefaults returns c with each unset field at its default.
func (c Config) WithDefaults() Config {
	c.Dialect = cmp.Or(c.Dialect, Auto)
	c.Refresh = cmp.Or(c.Refresh, 30*time.Second)
	c.HighRefresh = cmp.Or(c.HighRefresh, 100*time.Millisecond)
	c.SearchInterval = cmp.Or(c.SearchInterval, 25*time.Millisecond)
	c.StallAfter = cmp.Or(c.StallAfter, time.Second)
	c.PoolerTimeout = cmp.Or(c.PoolerTimeout, 15*time.Second)
	c.ReviveAfter = cmp.Or(c.ReviveAfter, 5*time.Minute)
	c.GreenNodeReplacement = cmp.Or(c.GreenNodeReplacement, new(true))
	return c
}
