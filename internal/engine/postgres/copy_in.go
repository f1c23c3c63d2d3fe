package postgres

import (
	"cmp"
	"context"
	"errors"
	"io"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/task"
)

var (
	errCopyNeedsTx = errors.New("standfast: COPY FROM STDIN needs a transaction; prepare it with Tx.Prepare")
	errCopyBinary  = errors.New("standfast: COPY FROM STDIN is sent as text, so its format cannot be binary")
)

// copyIn runs a COPY FROM STDIN, which only the caller's transaction can commit. pgconn's
// CopyFrom would not do: it does not say when the server has accepted the statement, and it
// reports no error while its source has no rows.
func (c *Conn) copyIn(ctx context.Context, query string, from *engine.CopyStream) (pgconn.CommandTag, error) {
	if !c.InTx() {
		return pgconn.CommandTag{}, errCopyNeedsTx
	}
	c.SendBegin()                  // the messages below go past pgx, and so past a BEGIN that waits
	c.Expect(engine.OnInterrupt{}) // a server that waits for rows does not act on a cancel request
	watch := c.transport.Watch(ctx)
	tag, failure, err := c.exchangeCopy(query, from)
	if interrupted := watch.Stop(); err != nil || interrupted {
		failure = cmp.Or(err, ctx.Err())
		c.transport.Cut(failure)
		_ = c.pgx.PgConn().Close(context.Background()) // the socket is closed already
	}
	return tag, failure
}

// exchangeCopy reads all the while that rows are written, as the server may send a notice for
// each. failure leaves the connection in step with the server, and err does not.
func (c *Conn) exchangeCopy(query string, from *engine.CopyStream) (tag pgconn.CommandTag, failure, err error) {
	conn := c.pgx.PgConn()
	out := &messageWriter{to: conn.Conn()}
	if err := out.write(&pgproto3.Query{String: query}); err != nil {
		return tag, nil, err
	}
	var feeder *task.Task[error]
	for ready := false; !ready && err == nil; {
		var message pgproto3.BackendMessage
		message, err = conn.ReceiveMessage(context.Background())
		switch message := message.(type) {
		case *pgproto3.CopyInResponse:
			if message.OverallFormat != pgx.TextFormatCode || feeder != nil {
				failure, err = errCopyBinary, (&messageWriter{to: out.to}).write(&pgproto3.CopyFail{Message: "the format is not text"})
				continue
			}
			feeder = task.Start(context.Background(), func(ctx context.Context) error {
				err := feed(ctx, out, from)
				if err != nil { // or the server would wait for the rest, and we for its answer
					c.transport.Cut(err)
				}
				return err
			})
			close(from.Started)
		case *pgproto3.CommandComplete:
			tag = pgconn.NewCommandTag(string(message.CommandTag))
		case *pgproto3.ErrorResponse:
			failure = cmp.Or[error](failure, pgconn.ErrorResponseToPgError(message))
		case *pgproto3.ReadyForQuery:
			ready = true
		}
	}
	if server, ok := errors.AsType[*pgconn.PgError](err); ok {
		err = server // without pgconn's words around it
	}
	if err != nil {
		c.transport.Cut(err) // the feeder may be in the middle of a write
	}
	if feeder != nil { // after an error the server reads and drops what is still on its way
		err = cmp.Or(err, feeder.Stop())
	}
	return tag, failure, err
}

// feed sends rows until they end, or ctx does because the server has answered.
func feed(ctx context.Context, out *messageWriter, from *engine.CopyStream) error {
	for {
		select {
		case rows, more := <-from.Rows:
			if !more {
				return out.write(&pgproto3.CopyDone{})
			}
			if err := out.write(&pgproto3.CopyData{Data: rows}); err != nil {
				return err
			}
		case <-ctx.Done():
			return nil
		}
	}
}

// messageWriter writes beside pgconn's own buffer, which only the reading goroutine may touch.
type messageWriter struct {
	to     io.Writer
	buffer []byte
}

func (w *messageWriter) write(message pgproto3.FrontendMessage) (err error) {
	if w.buffer, err = message.Encode(w.buffer[:0]); err == nil {
		_, err = w.to.Write(w.buffer)
	}
	return err
}
