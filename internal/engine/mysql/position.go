package mysql

import (
	"context"
	"strconv"
	"strings"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/ownwrites/position"
)

// hasPositions is false where GTIDs do not tell what a reader has, and behind a proxy
// that may send each query to another server.
func (c *Conn) hasPositions() bool {
	return !c.server.galera && !c.server.grouped && !c.server.aurora && c.sessionID != 0
}

// Written implements engine.Conn. The binary log is sent as it is written.
func (c *Conn) Written(ctx context.Context, _ bool) (at position.Position, err error) {
	if !c.hasPositions() || c.server.gtidColumns == "" {
		return at, nil
	}
	if c.server.mariaDB { // a promoted replica may not have logged what it has applied
		at.Streams, err = c.streams(ctx, "@@global.gtid_current_pos", mariaDBStreams)
	} else {
		at.Streams, err = c.streams(ctx, "CONCAT(@@server_uuid, ' ', @@global.gtid_executed)", writerStreams)
	}
	if err != nil || len(at.Streams) == 0 {
		return position.Position{}, err
	}
	at.History = engine.Report{ServerID: c.boot.serverID}.History()
	return at, nil
}

// Applied implements engine.Conn. MariaDB's gtid_binlog_pos would show a transaction before its rows do.
func (c *Conn) Applied(ctx context.Context) (at position.Position, err error) {
	switch {
	case !c.hasPositions():
		return at, nil
	case c.server.mariaDB:
		at.Streams, err = c.streams(ctx, "@@global.gtid_slave_pos", mariaDBStreams)
	default:
		at.Streams, err = c.streams(ctx, "@@global.gtid_executed", func(list string) []position.Stream { return mySQLStreams(list, "") })
	}
	if len(at.Streams) == 0 { // it has applied nothing, which is a position too
		at.Streams = []position.Stream{{}}
	}
	return at, err
}

func (c *Conn) streams(ctx context.Context, expression string, parse func(string) []position.Stream) ([]position.Stream, error) {
	t, err := c.queryTable(ctx, "SELECT "+expression+" AS gtids LIMIT 1")
	return parse(t.value(0, "gtids")), err
}

func streamID(origin, part string) uint32 { return uint32(position.Hash(origin, part)) }

// mariaDBStreams reads a list of domain-server-sequence. The server is part of a stream's name,
// since after a failover two servers may have used the same numbers in one domain.
func mariaDBStreams(list string) (streams []position.Stream) {
	for item := range strings.SplitSeq(list, ",") {
		if parts := strings.Split(strings.TrimSpace(item), "-"); len(parts) == 3 {
			last, _ := strconv.ParseUint(parts[2], 10, 64)
			streams = append(streams, position.Stream{ID: streamID(parts[1], parts[0]), Last: last})
		}
	}
	return streams
}

// writerStreams reads a writer's uuid, a space and its GTIDs. Its own streams come first.
func writerStreams(text string) []position.Stream {
	uuid, list, _ := strings.Cut(text, " ")
	return position.Position{Streams: mySQLStreams(list, uuid)}.Join(position.Position{Streams: mySQLStreams(list, "")}).Streams
}

// mySQLStreams reads a list of uuid[:tag]:first-last[:first-last]. Given a writer's uuid, it
// returns that one's highest numbers. Otherwise each stream ends at its first gap, which a
// reader that applies in parallel has yet to fill.
func mySQLStreams(list, writer string) (streams []position.Stream) {
	for item := range strings.SplitSeq(list, ",") {
		fields := strings.Split(strings.TrimSpace(item), ":")
		if writer != "" && fields[0] != writer {
			continue
		}
		tag := ""
		for _, field := range fields[1:] {
			if field != "" && field[0] > '9' {
				tag = field
				continue
			}
			id := streamID(fields[0], tag)
			if n := len(streams); n == 0 || streams[n-1].ID != id {
				streams = append(streams, position.Stream{ID: id})
			}
			first, _, _ := strings.Cut(field, "-")
			if first == "1" || writer != "" {
				streams[len(streams)-1].Last, _ = strconv.ParseUint(field[strings.LastIndexByte(field, '-')+1:], 10, 64)
			}
		}
	}
	return streams
}
