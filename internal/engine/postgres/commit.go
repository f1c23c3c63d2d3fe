package postgres

import (
	"context"
	"encoding/hex"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// preparedMarker is the statement of CommitAfter, if the server has it.
type preparedMarker struct {
	query, name string
	count       int
	// unanswered is true while an error would leave the server waiting for a Sync.
	unanswered bool
}

// CommitAfter runs query, whose parameter $1 is a uuid, and commits the open transaction, in
// one round trip. If query fails, the transaction stays open. A tracer sees only the commit.
// Without mayPrepare, as after a statement that may have been DEALLOCATE, it prepares nothing.
func (c *Conn) CommitAfter(ctx context.Context, query string, id [16]byte, mayPrepare bool) (err error) {
	if c.tracer != nil {
		ctx = c.tracer.TraceQueryStart(ctx, c.pgx, pgx.TraceQueryStartData{SQL: "commit"})
		defer func() {
			end := pgx.TraceQueryEndData{Err: err}
			if err == nil {
				end.CommandTag = pgconn.NewCommandTag("COMMIT")
			}
			c.tracer.TraceQueryEnd(ctx, c.pgx, end)
		}()
	}
	if !mayPrepare || !c.direct || c.mode != pgx.QueryExecModeCacheStatement || ctx.Err() != nil {
		before, after, _ := strings.Cut(query, " VALUES ($1")
		return c.pgx.PgConn().Exec(ctx, before+" VALUES ('"+hex.EncodeToString(id[:])+"'"+after+"; commit").Close()
	}
	if ctx.Done() != nil {
		watch := c.transport.Watch(ctx)
		defer func() {
			if watch.Stop() && !c.stream.answerPending.Load() { // too late to matter, unless the socket is closed
				c.transport.Resume()
			}
		}()
	}
	return c.commitAfterPrepared(query, id)
}

var binaryFormat = []int16{pgx.BinaryFormatCode}

func (c *Conn) commitAfterPrepared(query string, id [16]byte) error {
	conn, m := c.pgx.PgConn(), &c.marker
	out := conn.Frontend()
	if m.query != query {
		m.count++
		m.query, m.name = "", "standfast_marker_"+strconv.Itoa(m.count)
		out.SendParse(&pgproto3.Parse{Name: m.name, Query: query})
	}
	out.SendBind(&pgproto3.Bind{PreparedStatement: m.name, ParameterFormatCodes: binaryFormat, Parameters: [][]byte{id[:]}})
	out.SendExecute(&pgproto3.Execute{})
	out.SendQuery(&pgproto3.Query{String: "commit"})

	var failure error
	m.unanswered = true
	err := out.Flush()
	for err == nil {
		var message pgproto3.BackendMessage
		message, err = conn.ReceiveMessage(context.Background())
		switch message := message.(type) {
		case *pgproto3.ParseComplete:
			m.query = query
		case *pgproto3.CommandComplete:
			err = c.noteAnswer('C')
		case *pgproto3.ErrorResponse:
			if failure = pgconn.ErrorResponseToPgError(message); !c.stream.answerPending.Load() { // or it is made up
				err = c.noteAnswer('E')
			}
		case *pgproto3.ReadyForQuery:
			return failure
		}
	}
	c.transport.Abort(err)
	return err
}

// noteAnswer is told the type of each message from the server. If the marker has failed, the
// server skips all up to a Sync, the commit too.
func (c *Conn) noteAnswer(kind byte) (err error) {
	if !c.marker.unanswered || kind != 'C' && kind != 'E' {
		return nil
	}
	if c.marker.unanswered = false; kind == 'E' {
		sync, _ := new(pgproto3.Sync).Encode(nil) // only an oversized message fails
		_, err = c.begin.to.Write(sync)
	}
	return err
}
