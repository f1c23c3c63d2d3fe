// Package failover chooses a host for each call, and waits while there is none.
//
// A call that has sent nothing waits for a host that suits its [Mode], and then
// runs as if nothing had happened. A statement that may have been sent is never
// sent again. Its call returns one of three errors:
//
//   - [ErrReconnected]: outside a transaction, and a host is available again.
//   - [ErrTxUnknown]: the same inside a transaction.
//   - [ErrFailed]: no suitable host was found in time.
//
// An alias with exactly_once avoids most of them, and adds [ErrRolledBack].
//
// Applications match those errors, and set [Config] through package alias.
// [Router] is the mechanism, which package pool wires in.
package failover
