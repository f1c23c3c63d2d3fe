package postgres

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"os"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/standfast-db/standfast/internal/testing/seed"
	"github.com/standfast-db/standfast/internal/wire"
)

// pieces delivers each piece in a read of its own, and then times out.
type pieces [][]byte

func (p *pieces) Read(into []byte) (int, error) {
	if len(*p) == 0 {
		return 0, os.ErrDeadlineExceeded
	}
	n := copy(into, (*p)[0])
	*p = (*p)[1:]
	return n, nil
}

func TestStreamAnswersOnlyBetweenMessages(t *testing.T) {
	seed.Fix(t)
	rapid.Check(t, func(t *rapid.T) {
		var data []byte
		ends := []int{0}
		for _, body := range rapid.SliceOfN(rapid.SliceOfN(rapid.Byte(), 0, 12), 0, 4).Draw(t, "bodies") {
			data = append(binary.BigEndian.AppendUint32(append(data, 'D'), uint32(len(body)+4)), body...)
			ends = append(ends, len(data))
		}
		data = data[:rapid.IntRange(0, len(data)).Draw(t, "received")]
		from := pieces(slices.Collect(slices.Chunk(data, rapid.IntRange(1, 20).Draw(t, "piece"))))

		transport := wire.New(nil)
		defer transport.Abort(net.ErrClosed)
		_, err := transport.Dialer(func(context.Context, string, string) (net.Conn, error) {
			near, _ := net.Pipe()
			return near, nil
		})(context.Background(), "", "")
		require.NoError(t, err)
		s := &stream{from: &from, transport: transport}
		s.mayAnswer.Store(rapid.Bool().Draw(t, "may answer"))

		got, err := io.ReadAll(s)
		require.ErrorIs(t, err, os.ErrDeadlineExceeded)
		answers := s.mayAnswer.Load() && slices.Contains(ends, len(data))
		if answers {
			data = slices.Concat(data, cancelledAnswer())
		}
		require.Equal(t, string(data), string(got))
		require.Equal(t, answers, transport.Interrupted())
	})
}

func TestStreamTakesOutTheAnswerToBegin(t *testing.T) {
	seed.Fix(t)
	rapid.Check(t, func(t *rapid.T) {
		var data, want []byte
		send := func(kind byte, wanted bool) {
			body := rapid.SliceOfN(rapid.SampledFrom([]byte("12CE")), 0, 6).Draw(t, "body")
			message := append(binary.BigEndian.AppendUint32([]byte{kind}, uint32(len(body)+4)), body...)
			if data = append(data, message...); wanted {
				want = append(want, message...)
			}
		}
		failsAt := rapid.IntRange(0, len(keptAnswer)).Draw(t, "fails at")
		for _, kind := range []byte(keptAnswer[:failsAt]) {
			if rapid.Bool().Draw(t, "a notice comes first") {
				send('N', true)
			}
			send(kind, false)
		}
		wantErr := errBeginFailed
		if failsAt < len(keptAnswer) {
			send('E', true)
		} else {
			wantErr = os.ErrDeadlineExceeded
			for _, kind := range []byte("12CEZ") {
				send(kind, true)
			}
		}
		from := pieces(slices.Collect(slices.Chunk(data, rapid.IntRange(1, 40).Draw(t, "piece"))))
		got, err := io.ReadAll(&stream{from: &from, transport: wire.New(nil), unwanted: keptAnswer})
		require.ErrorIs(t, err, wantErr)
		require.Equal(t, string(want), string(got))
	})
}

func TestTimeoutErrorIsThatOfPgx(t *testing.T) {
	assert.True(t, pgconn.Timeout(timeoutError()))
	assert.ErrorIs(t, timeoutError(), context.DeadlineExceeded)
	assert.False(t, pgconn.SafeToRetry(timeoutError()))
}
