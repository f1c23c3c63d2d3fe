// Package session is one caller's hold on a connection. It keeps the state of
// the caller's transaction, and decides what an error means: whether the call may
// have had an effect, whether it can move to another connection, and which of the
// failover errors it gets.
//
// Both views make every call through a [Session]. It gets its connections from a
// [Source], and knows nothing of hosts, routes or monitors.
package session
