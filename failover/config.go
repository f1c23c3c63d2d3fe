package failover

import (
	"cmp"
	"time"
)

// Mode says which hosts suit an alias. Unset, it is StrictWriter for several
// hosts or a discovered cluster, and no role is enforced for one plain host.
type Mode string

// The modes.
const (
	// StrictWriter uses the writer only.
	StrictWriter Mode = "strict-writer"
	// ReaderOrWriter uses a reader, or the writer while there is none.
	ReaderOrWriter Mode = "reader-or-writer"
	// StrictReader uses a reader only, or the writer of a one-host cluster.
	StrictReader Mode = "strict-reader"
)

// Strategy says how calls are spread over the readers.
type Strategy string

// The strategies.
const (
	// FaultMonitoring is round-robin over the readers that have had no recent
	// connectivity fault.
	FaultMonitoring Strategy = "fault-monitoring"
	// Random draws each reader equally often.
	Random Strategy = "random"
	// RoundRobin takes the readers in turn.
	RoundRobin Strategy = "round-robin"
	// WeightedRandom draws by Config.Weights.
	WeightedRandom Strategy = "weighted-random"
	// LeastConnections takes the reader with the fewest connections in use.
	LeastConnections Strategy = "least-connections"
	// FastestResponse takes the reader that answers probes soonest.
	FastestResponse Strategy = "fastest-response"
)

// Config holds the failover settings of one pool alias. A zero field means
// its default.
type Config struct {
	// Enabled lets calls wait for a suitable host. Without it they fail at
	// once, and a lost connection is reported as the driver's error.
	// Default: true.
	Enabled *bool
	// Mode is the mode of the aliases that set none.
	Mode Mode
	// Timeout is the age of an outage at which calls stop waiting.
	// Default: 5m.
	Timeout time.Duration
	// ReconnectInterval is the longest pause between connects to a dead host,
	// and the shortest between connects that a host refuses. Default: 250ms.
	ReconnectInterval time.Duration
	// ReaderStrategy spreads calls over readers. Default: FaultMonitoring.
	ReaderStrategy Strategy
	// Weights are for WeightedRandom, by host:port, host, or the first label of
	// the host's name. Default: 1 for each.
	Weights map[string]int
	// MinFlawlessRatio is for FaultMonitoring: while at least this share of the
	// readers is flawless, only those are used. Default: 0.5.
	MinFlawlessRatio *float64
	// ClearAfter is how long after its last fault a host's record is forgotten.
	// Default: 5m.
	ClearAfter time.Duration
	// MaxLag keeps a reader out while it is further behind. Default: no limit.
	MaxLag time.Duration
	// CatchUp is how long a read under pool.ReadYourWrites waits for a reader to
	// have the writes before it. Default: 50ms.
	CatchUp time.Duration
	// AssumedLag is how long after a write such reads go to the writer, where the
	// servers have no position to compare. Default: 5s.
	AssumedLag time.Duration
	// ReaderConnectTimeout bounds a connect to a reader. Default: the pool's
	// connect timeout.
	ReaderConnectTimeout time.Duration
	// ReadOnlyPrimary lets StrictWriter use a primary that has been set read-only,
	// while there is no writer. Reads then work, and writes get the server's error.
	// Default: false, or true with target_session_attrs=primary.
	ReadOnlyPrimary bool
	// ConnectFailover lets the first connect go to another instance of a
	// discovered cluster than the one the URL leads to. Default: true.
	ConnectFailover *bool
}

// WithDefaults returns c with each unset field at its default.
func (c Config) WithDefaults() Config {
	c.Enabled = cmp.Or(c.Enabled, new(true))
	c.Timeout = cmp.Or(c.Timeout, 5*time.Minute)
	c.ReconnectInterval = cmp.Or(c.ReconnectInterval, 250*time.Millisecond)
	c.ReaderStrategy = cmp.Or(c.ReaderStrategy, FaultMonitoring)
	c.MinFlawlessRatio = cmp.Or(c.MinFlawlessRatio, new(0.5))
	c.ClearAfter = cmp.Or(c.ClearAfter, 5*time.Minute)
	c.CatchUp = cmp.Or(c.CatchUp, 50*time.Millisecond)
	c.AssumedLag = cmp.Or(c.AssumedLag, 5*time.Second)
	c.ConnectFailover = cmp.Or(c.ConnectFailover, new(true))
	return c
}
