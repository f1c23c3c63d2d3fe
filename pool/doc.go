// Package pool hands out databases by purpose, and keeps them working through
// failovers.
//
//	reg, err := pool.Open(cfg)
//	defer reg.Close(ctx)
//	db, err := reg.Get("Orders")
//	_, err = db.ExecContext(ctx, query, args...)
//
// A [DB] is a *sql.DB, and on PostgreSQL [DB.Pgx] gives the native view of the
// same connections. Keep either for as long as the [Registry] is open.
// [DB.Connector] and [DB.Pgxpool] serve libraries that take nothing else.
//
// Every call travels one way: the alias's gate, the choice of a host, that
// host's connections, the call itself under the watch of EFM, and the sorting
// of its error. A call that has sent nothing waits for a suitable host. One that
// may have been sent is never sent again: it returns an error of package
// failover, and [SafeToRetry] says whether it certainly had no effect.
// [DB.InTx] runs a transaction again where that is safe.
//
// An alias with exactly_once hides the loss instead. It finds out whether a write
// has committed, makes it again if not, and repeats reads.
//
// Under [ReadYourWrites], a read on a reader sees the writes made before it.
// [Bookmark] and [ReadAfter] carry that to another request or process.
package pool
