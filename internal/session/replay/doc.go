// Package replay runs a lost transaction again on another connection.
//
// A [Journal] keeps each call of the transaction, with a digest of its results. A replay counts
// only if every call gives the same digest again. That comparison is all that makes it safe: the
// caller has acted on what it saw, and the replay stores what it decided.
//
// A new row's key would differ each time. So an INSERT of a known shape is steered towards the
// values that it has returned, and is then compared like any other call.
package replay
