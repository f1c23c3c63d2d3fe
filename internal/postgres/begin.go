package postgres

import (
	"context"
	"database/sql/driver"
	"io"
	"slices"
	"sync"

	"github.com/jackc/pgx/v5/pgproto3"
)

// BeginWithNext implements engine.Conn. A pooler may reorder the messages of the two
// protocols, so behind one BEGIN has a round trip of its own.
func (c *Conn) BeginWithNext(ctx context.Context) (driver.Tx, error) {
	if !c.direct || c.simple || c.InTx() || ctx.Err() != nil {
		return c.Begin(ctx, driver.TxOptions{})
	}
	c.begin.due, c.stream.unwanted = true, beginAnswer
	return lazyTx{c, ctx}, nil
}

// beginAnswer lists the types of the messages that answer beginMessages.
const beginAnswer = "12C"

// beginMessages end with no Sync. So if BEGIN fails, the server skips the statement behind
// it, which would otherwise commit by itself.
var beginMessages = sync.OnceValue(func() (messages []byte) {
	for _, m := range []pgproto3.FrontendMessage{&pgproto3.Parse{Query: "begin"}, &pgproto3.Bind{}, &pgproto3.Execute{}} {
		messages, _ = m.Encode(messages) // only an oversized message fails
	}
	return slices.Clip(messages)
})

// lazyBegin stands between pgx and the socket, and can put a BEGIN in front of what pgx
// sends next. The [stream] keeps its answer from pgx.
type lazyBegin struct {
	to  io.Writer
	due bool
}

func (b *lazyBegin) Write(p []byte) (int, error) {
	if !b.due {
		return b.to.Write(p)
	}
	b.due = false
	n, err := b.to.Write(append(beginMessages(), p...))
	return max(n-len(beginMessages()), 0), err
}

// lazyTx is a transaction of which pgx knows nothing.
type lazyTx struct {
	conn *Conn
	ctx  context.Context
}

func (t lazyTx) Commit() error   { return t.end("commit") }
func (t lazyTx) Rollback() error { return t.end("rollback") }

func (t lazyTx) end(statement string) error {
	_, err := t.conn.pgx.Exec(t.ctx, statement)
	return err
}
