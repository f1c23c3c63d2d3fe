// Package failfast makes an alias answer at once while its database is down.
//
// An alias with fail_fast trips when a connect fails and no host that suits it
// answers. From then on each request for a connection returns [ErrTripped]
// with no I/O, until a probe is answered in the right role. Callers never test
// the water themselves, and their deadlines, a busy pool or an SQL error never
// trip an alias.
//
// Applications turn it on for an alias, through package alias. [Watcher] is the
// mechanism, which package pool wires in.
package failfast
