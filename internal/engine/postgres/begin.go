package postgres

import (
	"context"
	"io"
	"slices"
	"strconv"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/standfast-db/standfast/internal/engine"
)

// BeginOwn implements engine.Conn. A pooler may reorder the messages of the two protocols,
// so behind one BEGIN has a round trip of its own.
func (c *Conn) BeginOwn(ctx context.Context, nextHasArgs bool) (session engine.Session, err error) {
	c.tx, session = nil, c.Session()
	switch {
	case !c.direct && c.bootID != "":
		err = c.beginBehindPooler(ctx, &session)
	case !c.direct, !nextHasArgs, c.mode == pgx.QueryExecModeSimpleProtocol, c.InTx(), ctx.Err() != nil:
		_, err = c.beginTx(ctx, &engine.Op{})
	default:
		c.begin.due, c.stream.unwanted = true, beginAnswer
	}
	return session, err
}

// beginBehindPooler also learns which session the transaction has got, so that it can be
// ended, and which database.
func (c *Conn) beginBehindPooler(ctx context.Context, session *engine.Session) error {
	rows, err := c.Text(ctx, "begin; select "+backend+", extract(epoch from pg_catalog.now()), "+c.DatabaseIDQuery())
	if err != nil || len(rows) != 1 || len(rows[0]) != 3 {
		return err
	}
	session.DatabaseID = rows[0][2]
	id, idErr := strconv.ParseUint(rows[0][0], 10, 32)
	if _, timeErr := strconv.ParseFloat(rows[0][1], 64); idErr == nil && timeErr == nil {
		session.ID, session.TxStart = uint32(id), rows[0][1]
	}
	return nil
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
