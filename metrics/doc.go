// Package metrics reports a registry and an audit trail to OpenTelemetry.
//
//	registration, err := metrics.Register(otel.GetMeterProvider(), reg, trail)
//	defer registration.Unregister()
//
// The pools appear under the db.client.connection.* names of the semantic
// conventions, version 1.45. Gates, failovers, EFM, host states and the audit
// trail appear under standfast.*. docs/operations.md lists them all.
//
// Every instrument is observable: a collection reads [pool.Registry.Stats] once,
// and database calls pay nothing. Series come and go as reloads add and remove
// aliases, pools and hosts. The price is that there are no histograms.
//
// No other package of Standfast imports OpenTelemetry, and this one imports only
// its API.
package metrics
