// Package session is one caller's hold on a connection. It keeps the state of the caller's
// transaction, and hides a failure from the caller where that is safe.
//
// A view hands each call to a [Session] as an [engine.Op]. The engine runs it, and says in an
// [engine.Outcome] how far it has got. After a failure decide says what follows, and
// budget.obey, the only loop, does that.
//
// A Session gets its connections from a [Source], and knows nothing of hosts, routes or monitors.
package session
