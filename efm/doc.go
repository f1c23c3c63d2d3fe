// Package efm is Enhanced Failure Monitoring: it aborts calls that wait on a
// dead host, which TCP alone would leave hanging for many minutes.
//
// Once a call has waited [Config.DetectionTime], its host is probed on another
// connection. A host that answers is left alone, however slow the query. When
// [Config.Count] probes in a row go unanswered, every call on the host is
// aborted with an error that matches [ErrHostUnhealthy].
//
// Applications set it up with [Config], through package alias. [Monitor] is
// the mechanism, which package pool wires in.
package efm

import "errors"

// ErrHostUnhealthy is wrapped by the failover error of a call that EFM aborted.
var ErrHostUnhealthy = errors.New("the host stopped answering probes")
