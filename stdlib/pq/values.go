package pq

import (
	"bytes"
	"database/sql/driver"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
	libpq "github.com/lib/pq"
)

// decode turns the server's text into lib/pq's value. A type that it does not know stays text,
// in a []byte that lasts until the next row.
func decode(conn *pgconn.PgConn, typeOID uint32, text []byte) (driver.Value, error) {
	if text == nil {
		return nil, nil
	}
	switch typeOID {
	case pgtype.TextOID, pgtype.VarcharOID, pgtype.BPCharOID, pgtype.QCharOID:
		return string(text), nil
	case pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID:
		return strconv.ParseInt(string(text), 10, 64)
	case pgtype.Float4OID, pgtype.Float8OID:
		return strconv.ParseFloat(string(text), 64)
	case pgtype.BoolOID:
		return string(text) == "t", nil
	case pgtype.ByteaOID:
		return decodeBytea(text)
	case pgtype.DateOID, pgtype.TimestampOID:
		return decodeTimestamp(conn, nil, text)
	case pgtype.TimestamptzOID:
		return decodeTimestamp(conn, zones.get(conn.ParameterStatus("TimeZone")), text)
	case pgtype.TimeOID, pgtype.TimetzOID:
		return decodeClock(string(text))
	}
	return text, nil
}

var errBadBytea = errors.New("the server has sent a bytea in an unknown format")

// decodeBytea reads either value of the server's bytea_output.
func decodeBytea(text []byte) ([]byte, error) {
	if digits, ok := bytes.CutPrefix(text, []byte(`\x`)); ok {
		return hex.AppendDecode(make([]byte, 0, len(digits)/2), digits)
	}
	value := make([]byte, 0, len(text))
	for {
		plain, escape, more := bytes.Cut(text, []byte(`\`))
		if value = append(value, plain...); !more {
			return value, nil
		}
		if text, more = bytes.CutPrefix(escape, []byte(`\`)); more {
			value = append(value, '\\')
			continue
		}
		octal, err := strconv.ParseUint(string(escape[:min(3, len(escape))]), 8, 8)
		if err != nil || len(escape) < 3 {
			return nil, errBadBytea
		}
		value, text = append(value, byte(octal)), escape[3:]
	}
}

// decodeTimestamp leaves the two infinities as text.
func decodeTimestamp(conn *pgconn.PgConn, zone *time.Location, text []byte) (driver.Value, error) {
	if bytes.HasSuffix(text, []byte("infinity")) {
		return text, nil
	}
	// A connection string sets the style. An alias's pool may not, and a statement may change it.
	if style := conn.ParameterStatus("DateStyle"); style != "" && !strings.HasPrefix(style, "ISO") {
		return nil, fmt.Errorf("the session's DateStyle is %q, and only ISO can be read; add datestyle=ISO to the pool's URL", style)
	}
	return libpq.ParseTimestamp(zone, string(text))
}

// decodeClock returns a time of day on January 1 of year 0. The end of the day is January 2.
func decodeClock(text string) (time.Time, error) {
	layout, days := time.TimeOnly, 0
	if at := strings.IndexAny(text, "+-"); at >= 0 { // an offset has minutes and seconds only where it needs them
		const offset = "-07:00:00"
		layout += offset[:min(len(text)-at, len(offset))]
	}
	if rest, ok := strings.CutPrefix(text, "24"); ok {
		text, days = "00"+rest, 1
	}
	clock, err := time.Parse(layout, text)
	return clock.Add(time.Duration(days) * 24 * time.Hour), err
}

// maxZones is more than there are in the time zone database.
const maxZones = 1024

// zoneCache spares each timestamptz the reading of a file.
type zoneCache struct {
	mu     sync.RWMutex
	byName map[string]*time.Location
}

var zones zoneCache

// get returns nil for a zone that Go does not know. Its times then have just their offsets.
func (c *zoneCache) get(name string) *time.Location {
	switch name {
	case "UTC", "Etc/UTC", "Etc/UCT", "Etc/Universal", "Etc/Zulu":
		return time.UTC
	}
	c.mu.RLock()
	zone, known := c.byName[name]
	c.mu.RUnlock()
	if known {
		return zone
	}
	zone, _ = time.LoadLocation(name)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byName == nil || len(c.byName) == maxZones {
		c.byName = map[string]*time.Location{}
	}
	c.byName[name] = zone
	return zone
}
