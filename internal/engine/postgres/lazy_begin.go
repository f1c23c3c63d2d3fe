package postgres

import (
	"bytes"
	"io"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgproto3"
)

// lazyBegin stands between pgx and the socket. It keeps a BEGIN back, and puts it in front of what
// pgx sends next. The [stream] keeps the server's answer to it from pgx.
//
// Whatever writes to the socket in another way must follow a [Conn.SendBegin], or it would commit by
// itself. Once pgx has given the connection up, it writes from a goroutine of its own.
type lazyBegin struct {
	to     io.Writer
	stream *stream
	// catching is true while a BEGIN that pgx sends is to be kept, and answered in the server's place.
	catching atomic.Bool
	// kept is empty unless a BEGIN waits.
	kept []byte
}

// keptAnswer lists the types of the messages that answer a kept BEGIN.
const keptAnswer = "12C"

// maxJoined is the most that is copied behind a BEGIN, to spare a write.
const maxJoined = 4 << 10

func (b *lazyBegin) waits() bool { return len(b.kept) > 0 }

// keep ends its messages with no Sync. So if BEGIN fails, the server skips the statement behind it,
// which would otherwise commit by itself.
func (b *lazyBegin) keep(begin string) {
	b.kept, _ = (&pgproto3.Parse{Query: begin}).Encode(b.kept) // only an oversized message fails
	b.kept, _ = (&pgproto3.Bind{}).Encode(b.kept)
	b.kept, _ = (&pgproto3.Execute{}).Encode(b.kept)
	b.stream.unwanted = keptAnswer
}

func (b *lazyBegin) Write(p []byte) (int, error) {
	if b.catching.Load() && b.catch(p) {
		return len(p), nil
	}
	if !b.waits() {
		return b.to.Write(p)
	}
	joined := min(len(p), maxJoined)
	first := append(b.kept, p[:joined]...) //nolint:gocritic // kept gets its memory back below
	n, err := b.to.Write(first)
	n, b.kept = max(n-len(b.kept), 0), first[:0]
	if err != nil || joined == len(p) {
		return n, err
	}
	n, err = b.to.Write(p[joined:])
	return joined + n, err
}

// catch reports whether message is a BEGIN, which it has kept. pgx may send other things first, as
// when it tidies its cache.
func (b *lazyBegin) catch(message []byte) bool {
	if len(message) <= headerSize || message[0] != 'Q' || !b.stream.betweenMessages() {
		return false
	}
	query := bytes.TrimSuffix(message[headerSize:], []byte{0})
	if !bytes.HasPrefix(query, []byte("begin")) {
		return false
	}
	b.keep(string(query))
	b.catching.Store(false)
	b.stream.answer = begunAnswer()
	return true
}

// begunAnswer is what the server says to a BEGIN.
var begunAnswer = sync.OnceValue(func() []byte {
	answer, _ := (&pgproto3.CommandComplete{CommandTag: []byte("BEGIN")}).Encode(nil) // only an oversized message fails
	answer, _ = (&pgproto3.ReadyForQuery{TxStatus: 'T'}).Encode(answer)
	return answer
})
