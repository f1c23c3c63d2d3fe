package spool

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/google/uuid"
)

const (
	version   = 1
	maxLine   = 8 << 20 // an entry of 1 MiB grows up to six times as JSON
	maxReason = 2000

	// Every version ends its lines with this trailer, so that a reader can tell
	// a newer line from a damaged one.
	trailerFormat = `,"crc32":"%08x"}`
	trailerSize   = len(`,"crc32":"00000000"}`)
)

// ErrNewer marks an intact line in a format that a later release wrote.
var ErrNewer = errors.New("the line has a newer format; a newer release must read it")

// Entry is an audit entry in its stored form: all text is valid UTF-8 without
// NUL bytes, and Details is a JSON object.
type Entry struct {
	ID       string          `json:"id"`
	Time     time.Time       `json:"logged_at"`
	Logger   string          `json:"logger"`
	Actor    string          `json:"actor"`
	Action   string          `json:"action"`
	Resource string          `json:"resource"`
	Outcome  string          `json:"outcome"`
	Details  json.RawMessage `json:"details"`
}

// Size is the number of bytes in the entry's text and details.
func (e *Entry) Size() int {
	return len(e.Logger) + len(e.Actor) + len(e.Action) + len(e.Resource) + len(e.Outcome) + len(e.Details)
}

// Record is an entry, with the reason why it is not in the table.
type Record struct {
	Entry
	Reason string `json:"reason"`
}

type versioned struct {
	Version int `json:"v"`
	Record
}

func encode(records []Record) ([]byte, error) {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	for _, record := range records {
		if len(record.Reason) > maxReason {
			record.Reason = strings.ToValidUTF8(record.Reason[:maxReason], "") + "…"
		}
		start := out.Len()
		if err := encoder.Encode(versioned{version, record}); err != nil {
			return nil, err
		}
		out.Truncate(out.Len() - len("}\n"))
		fmt.Fprintf(&out, trailerFormat+"\n", crc32.ChecksumIEEE(out.Bytes()[start:]))
		if out.Len()-start > maxLine {
			return nil, fmt.Errorf("entry %s is too long for a line", record.ID)
		}
	}
	return out.Bytes(), nil
}

// decode reads one line, without its line ending.
func decode(line []byte) (Record, error) {
	body := line[:max(0, len(line)-trailerSize)]
	var trailer [trailerSize]byte
	if !bytes.Equal(line[len(body):], fmt.Appendf(trailer[:0], trailerFormat, crc32.ChecksumIEEE(body))) {
		return Record{}, errors.New("the checksum is wrong or missing")
	}
	var v versioned
	err := json.Unmarshal(line, &v)
	switch {
	case err != nil && versionOf(line) > version, v.Version > version:
		return Record{}, ErrNewer
	case err != nil:
		return Record{}, err
	case v.Version != version:
		return Record{}, errors.New("the line has no format version")
	case len(v.ID) != 36 || uuid.Validate(v.ID) != nil:
		return Record{}, errors.New("the id is not a UUID")
	case !bytes.HasPrefix(v.Details, []byte("{")) || !utf8.Valid(line):
		return Record{}, errors.New("the details are not a JSON object, or the line is not UTF-8")
	}
	return v.Record, nil
}

// versionOf returns the version of a line whose other fields may have any
// type, or zero.
func versionOf(line []byte) int {
	var v struct {
		Version int `json:"v"`
	}
	if json.Unmarshal(line, &v) != nil {
		return 0
	}
	return v.Version
}
