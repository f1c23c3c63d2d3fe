package recipes

// All that follows the imports is the Go of docs/recipes.md, in its order.

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"log/slog"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
)

func waitForDatabase(ctx context.Context, db *sql.DB) error {
	var outage error // backoff forgets it when ctx ends
	err := backoff.Retry(func() error {
		err := db.PingContext(ctx)
		tripped := errors.Is(err, failfast.ErrTripped) && !refused(err)
		if tripped || errors.Is(err, failover.ErrFailed) {
			outage = err
			return err
		}
		return backoff.Permanent(err) // nil stays nil
	}, backoff.WithContext(backoff.NewConstantBackOff(250*time.Millisecond), ctx))
	if err != nil && ctx.Err() != nil {
		return errors.Join(ctx.Err(), outage)
	}
	return err
}

// refused reports whether a server has rejected the user or the database's name.
// An alias that has tripped stays so then, and only its error's cause tells.
func refused(err error) bool {
	if pg, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pg.Code == "28P01" || pg.Code == "28000" || pg.Code == "3D000"
	}
	my, ok := errors.AsType[*mysql.MySQLError](err)
	return ok && (my.Number == 1044 || my.Number == 1045 || my.Number == 1049)
}

// keepRunning calls run until ctx ends, with a pause after each error.
func keepRunning(ctx context.Context, run func() error) {
	pause := backoff.WithContext(backoff.NewConstantBackOff(time.Second), ctx)
	warn := func(err error, _ time.Duration) { slog.Warn("starting again", "error", err) }
	for ctx.Err() == nil {
		_ = backoff.RetryNotify(run, pause, warn) // it fails only when ctx has ended
	}
}

// listen calls catchUp once it has subscribed, and after each notification.
// It returns nil when the time to renew the subscription has come.
func listen(ctx context.Context, p *pgxpool.Pool, renew time.Duration, catchUp func() error) error {
	term, cancel := context.WithTimeout(ctx, renew)
	defer cancel()
	pooled, err := p.Acquire(term)
	if err != nil {
		return err
	}
	conn := pooled.Hijack() // a subscribed connection must not go back to the pool
	defer conn.Close(term)
	if _, err := conn.Exec(term, "listen jobs"); err != nil {
		return err
	}
	for {
		if err := catchUp(); err != nil {
			return err
		}
		if _, err := conn.WaitForNotification(term); term.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			return err
		}
	}
}

// drain handles jobs until none is left, each in the transaction that deletes it.
func drain(ctx context.Context, p *pgxpool.Pool, handle func(tx pgx.Tx, payload string) error) (err error) {
	const take = `delete from jobs
		where id = (select id from jobs order by id limit 1 for update skip locked)
		returning payload`
	for empty := false; !empty && err == nil; {
		err = pgx.BeginFunc(ctx, p, func(tx pgx.Tx) error {
			var payload string
			switch err := tx.QueryRow(ctx, take).Scan(&payload); {
			case errors.Is(err, pgx.ErrNoRows):
				empty = true
				return nil
			case err != nil:
				return err
			}
			return handle(tx, payload)
		})
	}
	return err
}

// sessionLock is the SQL that has a silent session ended, and the SQL that tries the lock.
type sessionLock struct{ expire, try string }

var (
	postgresLock = sessionLock{
		expire: "set idle_session_timeout = '10s'; set idle_in_transaction_session_timeout = '10s'",
		try:    "select pg_try_advisory_lock(4711)",
	}
	mysqlLock = sessionLock{ // MariaDB too
		expire: "set session wait_timeout = 10",
		try:    "select get_lock('shop.leader', 0)",
	}
)

// lead calls step once a second while it holds the lock. It returns at the first error.
func lead(ctx context.Context, db *sql.DB, lock sessionLock, step func(context.Context, *sql.Conn) error) error {
	conn, err := db.Conn(ctx)
	if err != nil {
		return err
	}
	// This ends the session. Close would put it back in the pool, with the lock.
	defer func() { _ = conn.Raw(func(any) error { return driver.ErrBadConn }) }()

	round := func() error {
		ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
		defer cancel()
		if _, err := conn.ExecContext(ctx, lock.expire); err != nil {
			return err
		}
		var held bool // a session that has the lock is granted it again
		if err := conn.QueryRowContext(ctx, lock.try).Scan(&held); err != nil || !held {
			return err
		}
		return step(ctx, conn)
	}
	for {
		if err := round(); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(time.Second):
		}
	}
}
