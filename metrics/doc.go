// Package metrics reports a registry and an audit trail to OpenTelemetry.
//
//	registration, err := metrics.Register(otel.GetMeterProvider(), reg, trail)
//	defer registration.Unregister()
//
// The pools appear under the db.client.connection.* names of the semantic
// conventions, version 1.45. Gates, failovers, EFM, overload, host states and the
// audit trail appear under standfast.*. docs/operations.md lists them all.
//
// All instruments but one are observable: a collection reads [pool.Registry.Stats]
// once, and their series come and go as reloads add and remove aliases, pools and
// hosts.
//
// The exception is the histogram db.client.connection.wait_time, which a caller
// records when it has had to wait for a connection. If its context holds a span that
// is recording, the wait also becomes a child span, standfast.connection.wait.
// A call that does not wait pays nothing.
//
// No other package of Standfast imports OpenTelemetry, and this one imports only
// its API.
package metrics
