package pq

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"

	libpq "github.com/lib/pq"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/view/sqlview"
)

// copyPiece is how many bytes of rows are collected before they are sent.
const copyPiece = 64 << 10

var errCopyOver = errors.New("standfast: the COPY is over; prepare another")

// copyIn is the statement of a COPY FROM STDIN. Each Exec adds a row, and one without arguments,
// or Close, completes it.
//
// To the session the whole COPY is one call in the caller's transaction, so it is never repeated.
// That call runs on a goroutine of its own, and has the connection until end.
type copyIn struct {
	conn   *conn
	stream engine.CopyStream
	call   *task.Task[copyOutcome]
	// rows have not been sent yet, and the engine may still be sending spare.
	rows, spare []byte
}

type copyOutcome struct {
	result driver.Result
	err    error
}

// callersError puts ended, the error of the caller's context, in place of that of the call's own.
func (o copyOutcome) callersError(ended error) error {
	if ended != nil && o.err == context.Canceled { //nolint:errorlint // what wraps it says more
		return ended
	}
	return translate(o.err)
}

// startCopy returns once the server has accepted the statement.
func (c *conn) startCopy(ctx context.Context, query string) (driver.Stmt, error) {
	s := &copyIn{conn: c, stream: engine.CopyStream{Started: make(chan struct{}), Rows: make(chan []byte)}}
	// The context of a Prepare is for the preparation alone. The session watches the transaction's.
	s.call = task.Start(context.WithoutCancel(ctx), func(ctx context.Context) copyOutcome {
		result, err := sqlview.Exec(ctx, c.inner, engine.Op{Kind: engine.Copy, SQL: query, Stream: &s.stream})
		return copyOutcome{result, err}
	})
	c.copy = s
	select {
	case <-s.stream.Started:
		return s, nil
	case <-s.call.Done():
		return nil, s.failure()
	case <-ctx.Done():
		return nil, s.interrupt(ctx.Err())
	}
}

func (s *copyIn) open() bool { return s.conn.copy == s }

func (s *copyIn) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	switch {
	case !s.open():
		return nil, errCopyOver
	case !s.call.Running():
		return nil, s.failure()
	case len(args) == 0:
		return s.complete(ctx)
	}
	rows, err := appendCopyRow(s.rows, args)
	if err != nil { // s.rows has no part of the row
		return nil, err
	}
	if s.rows = rows; len(rows) >= copyPiece {
		err = s.flush(ctx)
	}
	return driver.RowsAffected(0), err
}

// flush ends the COPY if it fails, so that no later Exec can complete it without these rows.
func (s *copyIn) flush(ctx context.Context) error {
	select {
	case s.stream.Rows <- s.rows:
		s.rows, s.spare = s.spare[:0], s.rows
		return nil
	case <-s.call.Done():
		return s.failure()
	case <-ctx.Done():
		return s.interrupt(ctx.Err())
	}
}

func (s *copyIn) complete(ctx context.Context) (driver.Result, error) {
	if len(s.rows) > 0 {
		if err := s.flush(ctx); err != nil {
			return nil, err
		}
	}
	close(s.stream.Rows)
	select {
	case <-s.call.Done():
	case <-ctx.Done():
		s.call.Stop()
	}
	out := s.end()
	return out.result, out.callersError(ctx.Err())
}

// end waits for the call, and gives the connection back to the caller.
func (s *copyIn) end() copyOutcome {
	out := s.call.Wait()
	s.conn.copy, s.rows, s.spare = nil, nil, nil
	return out
}

// failure is end for a COPY that has not been completed.
func (s *copyIn) failure() error {
	return cmp.Or(translate(s.end().err), errCopyOver)
}

// interrupt breaks the call off, which loses its transaction. reason is the error of the caller's context.
func (s *copyIn) interrupt(reason error) error {
	s.call.Stop()
	return cmp.Or(s.end().callersError(reason), reason)
}

func (s *copyIn) Close() (err error) {
	if s.open() {
		_, err = s.complete(context.Background())
	}
	return err
}

func (*copyIn) NumInput() int { return -1 }

// database/sql calls ExecContext in place of Exec.
func (*copyIn) Exec([]driver.Value) (driver.Result, error) { return nil, libpq.ErrNotSupported }
func (*copyIn) Query([]driver.Value) (driver.Rows, error)  { return nil, libpq.ErrNotSupported }
