package failover

import (
	"errors"
	"fmt"
)

// The three failover errors. Match them with [errors.Is]. The error that a call
// returns also wraps its cause, and has the methods SQLState() string and
// SafeToRetry() bool.
var (
	// ErrReconnected (08S02) means that the connection was lost outside a
	// transaction, and a suitable host is available again. Session state is
	// gone. The statement may have run.
	ErrReconnected = errors.New("the connection was lost, and a host is available again")
	// ErrTxUnknown (08007) means that the connection was lost inside a
	// transaction. Start it again, but if the call was the commit, it may have
	// committed. A lost commit always matches ErrTxUnknown, even where it also
	// matches ErrFailed or a context's error.
	ErrTxUnknown = errors.New("the connection was lost in a transaction")
	// ErrFailed (08001) means that no suitable host was found in time.
	ErrFailed = errors.New("no suitable host")
)

// ErrRolledBack (08007) means that the connection was lost inside a transaction, none of
// which has committed or ever will. Start it again. Only an alias with exactly_once
// returns it. It also matches [ErrTxUnknown], so test for it first.
var ErrRolledBack = fmt.Errorf("%w, which was rolled back", ErrTxUnknown)
