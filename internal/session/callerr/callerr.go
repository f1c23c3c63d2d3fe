// Package callerr holds the two error types in which calls report a failure.
// Users never name them: they match the public errors that these wrap.
package callerr

// The SQLSTATEs of the three failover errors.
const (
	StateFailed      = "08001"
	StateReconnected = "08S02"
	StateTxUnknown   = "08007"
)

// Failover is an error that matches one of package failover's three.
type Failover struct {
	State string
	Text  string
	// NoEffect is true if the call certainly had none.
	NoEffect bool
	// NoConnect is true if there is a suitable host, to which the latest connects have failed.
	NoConnect bool
	// Causes holds the failover error and whatever led to it.
	Causes []error
}

func (f *Failover) Error() string   { return "standfast: " + f.Text + " (SQLSTATE " + f.State + ")" }
func (f *Failover) Unwrap() []error { return f.Causes }

// SQLState returns State.
func (f *Failover) SQLState() string { return f.State }

// SafeToRetry returns NoEffect.
func (f *Failover) SafeToRetry() bool { return f.NoEffect }

// Marked adds to an error what became of its call, and leaves its text alone.
type Marked struct {
	Err error
	// NoEffect is true if the call certainly had none.
	NoEffect bool
	// Transient is true if the failure may pass by itself.
	Transient bool
}

func (m *Marked) Error() string { return m.Err.Error() }
func (m *Marked) Unwrap() error { return m.Err }

// NoEffect marks err as that of a call which certainly had no effect.
func NoEffect(err error) error { return &Marked{Err: err, NoEffect: true} }
