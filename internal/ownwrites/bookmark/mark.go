// Package bookmark keeps track of what a request has written, and turns that into short
// text for another request or process.
package bookmark

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/ownwrites/position"
)

// Mark stands for writes to one pool.
type Mark struct {
	// Pool is a hash of the pool's name and database, or AnyPool.
	Pool uint32
	// At is a time by which the writes had ended.
	At time.Time
	// Position has at most a History if the writer had none, or could not be asked.
	Position position.Position
}

// AnyPool is that of a mark which may be about any. Such a mark has no position.
const AnyPool = 0

const (
	version = 1
	// MaxLength bounds the text, and maxMarks the marks in it.
	MaxLength = 2048
	maxMarks  = 8
	// maxStreams bounds those of one mark.
	maxStreams = 8
)

var (
	encoding = base64.RawURLEncoding.Strict()

	errDamaged = errors.New("standfast: the bookmark is damaged")
)

// encode returns the text of at most maxMarks marks. docs/readers.md gives the format.
func encode(marks []Mark) string {
	if len(marks) == 0 {
		return ""
	}
	data := []byte{version}
	for _, m := range marks {
		data = binary.BigEndian.AppendUint32(data, m.Pool)
		data = binary.AppendUvarint(data, uint64(max(m.At.UnixMilli(), 0)))
		data = binary.BigEndian.AppendUint64(append(data, byte(len(m.Position.Streams))), m.Position.History)
		for _, s := range m.Position.Streams {
			data = binary.AppendUvarint(binary.BigEndian.AppendUint32(data, s.ID), s.Last)
		}
	}
	return encoding.EncodeToString(binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data)))
}

// Parse reads a bookmark, which comes from outside. Its errors do not quote it.
func Parse(text string) ([]Mark, error) {
	if text == "" {
		return nil, nil
	}
	if len(text) > MaxLength {
		return nil, fmt.Errorf("standfast: the bookmark has %d bytes, and none has over %d", len(text), MaxLength)
	}
	data, err := encoding.DecodeString(text)
	if err != nil || len(data) <= crc32.Size || strings.ContainsAny(text, "\r\n") { // which the decoder skips
		return nil, errDamaged
	}
	data, sum := data[:len(data)-crc32.Size], data[len(data)-crc32.Size:]
	switch {
	case binary.BigEndian.Uint32(sum) != crc32.ChecksumIEEE(data), data[0] < version:
		return nil, errDamaged
	case data[0] > version: // of a later release: something was written, not long ago perhaps
		return []Mark{{Pool: AnyPool, At: time.Now()}}, nil
	}
	var marks []Mark
	r := reader{rest: data[1:]}
	for len(r.rest) > 0 && !r.failed {
		marks = append(marks, r.mark())
	}
	if r.failed || len(marks) == 0 || len(marks) > maxMarks {
		return nil, errDamaged
	}
	return marks, nil
}

// reader returns zeros once it has failed.
type reader struct {
	rest   []byte
	failed bool
}

// maxMillis keeps sums of times and durations from overflowing.
const maxMillis = 1 << 46

func (r *reader) mark() Mark {
	pool, millis, streams := uint32(r.fixed(4)), r.uvarint(), r.fixed(1)
	m := Mark{Pool: pool, At: time.UnixMilli(int64(min(millis, maxMillis)))}
	m.Position.History = r.fixed(8)
	r.failed = r.failed || streams > maxStreams || streams > 0 && m.Position.History == 0
	for range streams {
		m.Position.Streams = append(m.Position.Streams, position.Stream{ID: uint32(r.fixed(4)), Last: r.uvarint()})
	}
	return m
}

func (r *reader) fixed(size int) (n uint64) {
	if r.failed = r.failed || len(r.rest) < size; r.failed {
		return 0
	}
	for _, b := range r.rest[:size] {
		n = n<<8 | uint64(b)
	}
	r.rest = r.rest[size:]
	return n
}

func (r *reader) uvarint() uint64 {
	n, size := binary.Uvarint(r.rest)
	if r.failed = r.failed || size <= 0; r.failed {
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

// add returns marks with m among them. What does not fit is replaced by a mark that promises less.
func add(marks []Mark, m Mark) []Mark {
	i := slices.IndexFunc(marks, func(old Mark) bool { return old.Pool == m.Pool })
	if i < 0 && len(marks) < maxMarks {
		return append(slices.Clip(marks), m)
	}
	marks = slices.Clone(marks)
	if i < 0 {
		i = len(marks) - 1
		marks[i].Pool, m.Position = AnyPool, position.Position{}
	}
	old := &marks[i]
	joined := old.Position.Join(m.Position)
	switch {
	case old.Position.History != m.Position.History:
		joined = position.Position{}
	case !old.Position.Known(), !m.Position.Known(), len(joined.Streams) > maxStreams:
		joined.Streams = nil
	}
	if old.Position = joined; m.At.After(old.At) {
		old.At = m.At
	}
	return marks
}
