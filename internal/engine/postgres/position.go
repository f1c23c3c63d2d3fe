package postgres

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/ownwrites/position"
)

const (
	// The flush position would be too early under synchronous_commit = off.
	insertedQuery = `select ` + walFile + `, case when not pg_catalog.pg_is_in_recovery() then pg_catalog.pg_current_wal_insert_lsn() - '0/0'::pg_catalog.pg_lsn end`
	// What an open transaction has logged may stay unsent for long. A commit wakes the WAL writer.
	flushQuery = `select case when not pg_catalog.pg_is_in_recovery() and pg_catalog.pg_current_wal_flush_lsn() < pg_catalog.pg_current_wal_insert_lsn()
		then pg_catalog.txid_current() end`
	walSizesQuery = `select wal_block_size, bytes_per_wal_segment from pg_catalog.pg_control_init()`

	replayedQuery = `select ` + bootID + `, pg_catalog.pg_is_in_recovery(), pg_catalog.pg_last_wal_replay_lsn() - '0/0'::pg_catalog.pg_lsn`
	// The first two show a new timeline only from the next restartpoint on, and the third
	// only to a user with pg_read_all_stats.
	standbyTimelineQuery = `select greatest((select timeline_id from pg_catalog.pg_control_checkpoint()),
		(select min_recovery_end_timeline from pg_catalog.pg_control_recovery()), (select received_tli from pg_catalog.pg_stat_wal_receiver))`
	// timelineLasts is how long a standby's timeline is not asked for again.
	timelineLasts = time.Second

	// The headers of a WAL page, and of the first page of a segment, on a 64-bit server.
	pageHeader, segmentHeader = 24, 40
)

// positions is what a connection keeps from one position to the next.
type positions struct {
	clusterID string
	// missing is true once the server has turned out to have none.
	missing       bool
	page, segment uint64
	history       uint64 // of a standby
	historyAt     time.Time
}

func (p *positions) historyOf(timeline uint64) uint64 {
	return engine.Report{ClusterID: p.clusterID, Timeline: uint32(timeline)}.History()
}

func lsn(history, at uint64) position.Position {
	return position.Position{History: history, Streams: []position.Stream{{Last: at}}}
}

// askPosition runs ask, unless the server is known to lack the functions, as Aurora does.
func (c *Conn) askPosition(ask func() (position.Position, error)) (position.Position, error) {
	p := &c.positions
	if p.missing || p.clusterID == "" {
		return position.Position{}, nil
	}
	at, err := ask()
	if unsupported(err) {
		p.missing = true
		return position.Position{}, nil
	}
	return at, err
}

// Written implements engine.Conn.
func (c *Conn) Written(ctx context.Context, flush bool) (position.Position, error) {
	return c.askPosition(func() (none position.Position, _ error) {
		if err := c.readWALSizes(ctx); err != nil {
			return none, err
		}
		row, err := c.row(ctx, insertedQuery, 2)
		if err != nil || len(row[0]) < 8 {
			return none, err
		}
		timeline, timelineErr := strconv.ParseUint(row[0][:8], 16, 32)
		inserted, lsnErr := strconv.ParseUint(row[1], 10, 64)
		if err = cmp.Or(timelineErr, lsnErr); err == nil && flush {
			_, err = c.row(ctx, flushQuery, 1)
		}
		p := &c.positions
		return lsn(p.historyOf(timeline), endOfLastRecord(inserted, p.page, p.segment)), err
	})
}

func (c *Conn) readWALSizes(ctx context.Context) error {
	if c.positions.page != 0 {
		return nil
	}
	row, err := c.row(ctx, walSizesQuery, 2)
	if err != nil {
		return err
	}
	page, _ := strconv.ParseUint(row[0], 10, 64)
	segment, _ := strconv.ParseUint(row[1], 10, 64)
	if page == 0 || segment == 0 {
		return fmt.Errorf("the WAL has pages of %q and segments of %q bytes", row[0], row[1])
	}
	c.positions.page, c.positions.segment = page, segment
	return nil
}

// endOfLastRecord takes off the header of a page that has no record yet. An idle standby
// stays at the end of the page before.
func endOfLastRecord(inserted, page, segment uint64) uint64 {
	switch {
	case inserted%segment == segmentHeader:
		return inserted - segmentHeader
	case inserted%page == pageHeader:
		return inserted - pageHeader
	}
	return inserted
}

// Applied implements engine.Conn.
func (c *Conn) Applied(ctx context.Context) (position.Position, error) {
	return c.askPosition(func() (none position.Position, _ error) {
		p := &c.positions
		if time.Since(p.historyAt) >= timelineLasts { // first, so that it is never newer than the LSN
			row, err := c.row(ctx, standbyTimelineQuery, 1)
			if err != nil {
				return none, err
			}
			timeline, _ := strconv.ParseUint(row[0], 10, 32)
			p.history, p.historyAt = p.historyOf(max(timeline, 1)), time.Now()
		}
		row, err := c.row(ctx, replayedQuery, 3)
		if err != nil {
			return none, err
		}
		if row[0] != c.bootID {
			return none, engine.ErrOtherServer
		}
		replayed, _ := strconv.ParseUint(row[2], 10, 64)
		if row[1] != "t" { // a demoted primary, which will never catch up
			return lsn(position.Hash("no standby"), 0), nil
		}
		return lsn(p.history, replayed), nil
	})
}
