package commits

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strings"
)

// key is that of a row. It starts with the server's time in milliseconds, so that old rows
// are a range of the primary key, and the rest is random. The zero key is the header's.
type key [16]byte

const timeBytes = 6

// firstKeyAt returns the lowest key of a time.
func firstKeyAt(millis int64) (k key) {
	binary.BigEndian.PutUint64(k[:], uint64(millis)<<(64-8*timeBytes))
	return k
}

func newKey(millis int64) key {
	k := firstKeyAt(millis)
	_, _ = rand.Read(k[timeBytes:]) // it never fails
	return k
}

func (k key) millis() int64 { return int64(binary.BigEndian.Uint64(k[:]) >> (64 - 8*timeBytes)) }

func (k key) String() string { return hex.EncodeToString(k[:]) }

func parseKey(text string) (k key, err error) {
	digits, err := hex.DecodeString(strings.ReplaceAll(text, "-", ""))
	if err != nil || len(digits) != len(k) {
		return k, fmt.Errorf("%q is no key of a commit table", text)
	}
	return key(digits), nil
}
