package postgres

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/standfast-db/standfast/internal/wire"
)

// headerSize is that of a message: a byte for its type, and four for its length.
const headerSize = 5

// stream stands between pgx and what the server sends, above TLS.
//
// pgx gives a connection up when a context ends a read. So if that happens between two
// messages, the stream answers in the server's place with an error, and the call ends
// at once as after any failed statement. The server's own answer is then still to come,
// and an [interruption] reads it.
//
// It also takes out the answer to a [lazyBegin], which pgx has not asked for.
type stream struct {
	from      io.Reader
	transport *wire.Transport
	// mayAnswer allows the above, and answerPending says that it has happened.
	mayAnswer, answerPending atomic.Bool

	// unwanted lists the types of the messages to take out, in their order.
	unwanted string

	// Only Read uses the fields below.
	dropping bool // the present message is unwanted
	failed   bool // an error has come in place of an unwanted message
	header   [headerSize]byte
	inHeader int    // how much of the next header has come
	inBody   int    // how much of a message is yet to come
	answer   []byte // what pgx has yet to read of ours
}

func (s *stream) Read(p []byte) (n int, err error) {
	if len(s.answer) == 0 {
		n, err = s.readWanted(p)
		if err == nil || n > 0 || !s.canAnswer(err) {
			return n, err
		}
		s.answerPending.Store(true)
		s.transport.Interrupt(timeoutError())
		s.answer, s.unwanted = cancelledAnswer(), "" // the interruption reads those too
	}
	n = copy(p, s.answer)
	s.answer = s.answer[n:]
	return n, nil
}

func (s *stream) canAnswer(readErr error) bool {
	return s.betweenMessages() && s.mayAnswer.Load() && !s.answerPending.Load() && errors.Is(readErr, os.ErrDeadlineExceeded)
}

// readWanted reads until it has something for pgx, or an error.
func (s *stream) readWanted(p []byte) (n int, err error) {
	for n == 0 && err == nil && len(p) > 0 {
		if s.failed && s.betweenMessages() { // the server may wait for a Sync that pgx will not send
			s.transport.Abort(errBeginFailed)
			return 0, errBeginFailed
		}
		n, err = s.from.Read(p)
		n = s.follow(p[:n])
	}
	return n, err
}

var errBeginFailed = errors.New("the server has refused to begin a transaction")

func (s *stream) betweenMessages() bool { return s.inHeader == 0 && s.inBody == 0 }

// follow keeps track of where the messages in data begin and end. It takes the unwanted
// ones out, and returns the length of the rest.
func (s *stream) follow(data []byte) (kept int) {
	for at := 0; at < len(data); {
		if s.betweenMessages() {
			s.startMessage(data[at])
		}
		n := s.advance(data[at:])
		if !s.dropping {
			if kept != at {
				copy(data[kept:], data[at:at+n])
			}
			kept += n
		}
		at += n
	}
	return kept
}

func (s *stream) startMessage(kind byte) {
	s.dropping = s.unwanted != "" && kind == s.unwanted[0]
	switch {
	case s.dropping:
		s.unwanted = s.unwanted[1:]
	case s.unwanted != "" && kind == 'E':
		s.unwanted, s.failed = "", true
	}
}

// advance passes over as much of data as belongs to the present header or body.
func (s *stream) advance(data []byte) (n int) {
	if s.inBody > 0 {
		n = min(len(data), s.inBody)
		s.inBody -= n
		return n
	}
	n = copy(s.header[s.inHeader:], data)
	if s.inHeader += n; s.inHeader == headerSize {
		s.inHeader, s.inBody = 0, bodySize(s.header)
	}
	return n
}

func bodySize(header [headerSize]byte) int {
	return max(int(int32(binary.BigEndian.Uint32(header[1:])))-4, 0)
}

// readToReady drops what the server sends up to its next ReadyForQuery, and no byte more.
// It tells see the type of each message before that.
func (s *stream) readToReady(see func(kind byte)) error {
	for {
		var header [headerSize]byte
		if _, err := io.ReadFull(s.from, header[:]); err != nil {
			return err
		}
		if _, err := io.CopyN(io.Discard, s.from, int64(bodySize(header))); err != nil || header[0] == 'Z' {
			return err
		}
		see(header[0])
	}
}

// cancelledAnswer is what the server says to a cancelled statement. It shows no open
// transaction, as pgx would close a connection on which a commit has left one.
var cancelledAnswer = sync.OnceValue(func() []byte {
	failure := pgproto3.ErrorResponse{Severity: "ERROR", SeverityUnlocalized: "ERROR", Code: "57014", Message: "the call's context has ended"}
	answer, _ := failure.Encode(nil) // only an oversized message fails
	answer, _ = (&pgproto3.ReadyForQuery{TxStatus: 'I'}).Encode(answer)
	return answer
})

// timeoutError is pgx's error for a deadline, which callers test with pgconn.Timeout.
// Its type is private, so it is taken from a connection on which every read times out.
var timeoutError = sync.OnceValue(func() error {
	socket, _ := net.Pipe()
	defer socket.Close()
	conn, err := pgconn.Construct(&pgconn.HijackedConn{Conn: socket, Config: &pgconn.Config{
		BuildFrontend:              func(_ io.Reader, w io.Writer) *pgproto3.Frontend { return pgproto3.NewFrontend(timingOut{}, w) },
		BuildContextWatcherHandler: func(*pgconn.PgConn) ctxwatch.Handler { return nil },
	}})
	if err != nil {
		return context.DeadlineExceeded
	}
	return conn.WaitForNotification(context.Background())
})

type timingOut struct{}

func (timingOut) Read([]byte) (int, error) { return 0, context.DeadlineExceeded }
