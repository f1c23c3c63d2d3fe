package efm

import (
	"cmp"
	"time"
)

// Config holds the EFM settings of one pool alias. A zero field means its
// default.
type Config struct {
	// Enabled turns EFM on. Default: true.
	Enabled *bool
	// DetectionTime is how long a call waits before its host is probed.
	// Default: 30s.
	DetectionTime time.Duration
	// Interval is the time between probes. Default: 5s.
	Interval time.Duration
	// Count is how many unanswered probes in a row abort the calls on a host.
	// Default: 3.
	Count int
	// DisposalTime is how long a host's monitor stays without work.
	// Default: 60s.
	DisposalTime time.Duration
}

// WithDefaults returns c with each unset field at its default.
func (c Config) WithDefaults() Config {
	c.Enabled = cmp.Or(c.Enabled, new(true))
	c.DetectionTime = cmp.Or(c.DetectionTime, 30*time.Second)
	c.Interval = cmp.Or(c.Interval, 5*time.Second)
	c.Count = cmp.Or(c.Count, 3)
	c.DisposalTime = cmp.Or(c.DisposalTime, time.Minute)
	return c
}
