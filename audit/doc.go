// Package audit writes an audit trail that survives database outages.
//
// [Logger.Log] returns nil only when the entry is committed in the audit table,
// or synced to a FailedAudit file on disk. When the database is back, the files
// are replayed into the table. Each entry has an ID, so no retry or replay
// doubles it.
//
//	trail, err := audit.Open(reg, cfg.Audit)
//	defer trail.Close(ctx) // before the registry closes
//	log, err := trail.Logger("Security")
//	err = log.Log(ctx, audit.Entry{Actor: "u17", Action: "login", Outcome: "ok"})
//
// After a transient error a logger retries, and its caller waits. On an alias
// with fail_fast only the first entry of an outage does so. The others go
// straight to the file, so the service keeps its pace.
//
// A failover can lose the last commits of the old writer. The trail therefore
// remembers the entries of the last minute, and sends them again to a new or
// restarted writer.
//
// docs/audit.md has the limits of this promise, the table and the file format.
package audit
