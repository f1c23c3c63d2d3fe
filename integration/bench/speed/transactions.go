package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
)

const (
	// distance is the time that the relay adds to a round trip.
	distance = 2 * time.Millisecond
	// rowsRead is the number of rows that the longer transaction reads.
	rowsRead = 20
)

// contender is a way to run a transaction. Its value is an index.
type contender int

const (
	peer contender = iota // database/sql on the bare driver, or pgxpool
	byDefault
	withOnce
	withReplay
	contenders // their number
)

var (
	titles   = [contenders]string{byDefault: "default alias", withOnce: "`exactly_once`", withReplay: "`transaction_replay`"}
	settings = [contenders]alias.Alias{withOnce: {ExactlyOnce: true}, withReplay: {TransactionReplay: true}}
)

// replayTarget is the least ratio of transaction_replay to exactly_once on loopback.
const replayTarget = 0.95

// oneWrite measures a caller's own transaction with one INSERT, on loopback.
func oneWrite(ctx context.Context, s *server) error {
	sides, err := s.transactions(ctx, s.Nodes[0].Addr, work{})
	if err != nil {
		return err
	}
	rates, err := race(ctx, *rounds, sides...)
	if err != nil {
		return err
	}
	onceTarget := 1.0
	if s.Engine == dsn.MySQL {
		onceTarget = noTarget
	}
	const what = "One write"
	ratioRow(s.label(what, byDefault), s.peerName(), noTarget, rates[byDefault], rates[peer])
	ratioRow(s.label(what, withOnce), s.peerName(), onceTarget, rates[withOnce], rates[peer])
	ratioRow(s.label(what, withReplay), s.peerName(), noTarget, rates[withReplay], rates[peer])
	ratioRow(s.label(what, withReplay), titles[withOnce], replayTarget, rates[withReplay], rates[withOnce])
	return nil
}

// readAndWrite measures what transaction_replay costs when there are results to digest.
func readAndWrite(ctx context.Context, s *server) error {
	sides, err := s.transactions(ctx, s.Nodes[0].Addr, work{reads: true})
	if err != nil {
		return err
	}
	what := fmt.Sprint(rowsRead, " rows read and one write")
	return compare(ctx, s.label(what, withReplay), titles[withOnce], replayTarget, sides[withReplay], sides[withOnce])
}

// farWrite measures the transaction of [oneWrite] through a relay, and counts its round trips.
func farWrite(ctx context.Context, s *server) error {
	r, err := startRelay(s.Nodes[0].Addr, distance)
	if err != nil {
		return err
	}
	s.onClose(r.close)
	sides, err := s.transactions(ctx, r.addr, work{})
	if err != nil {
		return err
	}
	// The delay sets the pace here, so the rounds differ little and fewer will do.
	rates, err := race(ctx, (*rounds+2)/3, sides...)
	if err != nil {
		return err
	}
	what := fmt.Sprintf("One write at %.1f ms", r.meanDelay().Seconds()*1000)
	var trips [contenders]int64
	for c := range contenders {
		if trips[c], err = r.tripsOf(ctx, sides[c].call); err != nil {
			return err
		}
	}

	target, mostTrips := 1.4, [contenders]int64{byDefault: 2, withOnce: 2, withReplay: 2}
	if s.Engine == dsn.MySQL {
		// Its driver cannot pipeline, so BEGIN and the marker each take a trip.
		target, mostTrips = noTarget, [contenders]int64{byDefault: 3, withOnce: 4, withReplay: 4}
	}
	for c := byDefault; c < contenders; c++ {
		ratioRow(s.label(what, c), s.peerName(), target, rates[c], rates[peer])
	}
	for c := byDefault; c < contenders; c++ {
		row(s.label("Round trips of one write", c), s.peerName(), fmt.Sprint(trips[c]), fmt.Sprint(trips[peer]),
			fmt.Sprintf("%+d", trips[c]-trips[peer]), fmt.Sprint("≤ ", mostTrips[c]), trips[c] <= mostTrips[c])
	}
	return nil
}

func (s *server) label(what string, c contender) string {
	return what + ", " + titles[c] + ", " + s.viewName()
}

// work says what a transaction does between its Begin and its Commit.
type work struct {
	// reads puts a query before the INSERT.
	reads         bool
	query, insert string
}

// transactions opens each contender on a pool of its own that connects to addr, in the server's view.
func (s *server) transactions(ctx context.Context, addr dsn.Addr, w work) ([]side, error) {
	if err := s.createOrders(ctx); err != nil {
		return nil, err
	}
	parameter := "$1"
	if s.Engine == dsn.MySQL {
		parameter = "?"
	}
	w.query = fmt.Sprintf("select id, name from things where id >= %s order by id limit %d", parameter, rowsRead)
	w.insert = fmt.Sprintf("insert into orders (thing) values (%s)", parameter)

	sides := make([]side, contenders)
	for c := range contenders {
		call, err := s.openContender(ctx, c, addr, w)
		if err != nil {
			return nil, err
		}
		sides[c] = side{16, call}
	}
	return sides, nil
}

func (s *server) openContender(ctx context.Context, c contender, addr dsn.Addr, w work) (func(context.Context) error, error) {
	switch {
	case c == peer && s.view == pgxView:
		p, err := s.pgxpool(ctx, addr)
		return w.onPgx(p), err
	case c == peer:
		db, err := s.plain(addr)
		return w.onSQL(db), err
	}
	db, err := s.openAlias(addr, settings[c])
	if err != nil {
		return nil, err
	}
	if s.view == pgxView {
		native, err := db.Pgx()
		return w.onPgx(native), err
	}
	return w.onSQL(db.DB), nil
}

func (w work) onSQL(db *sql.DB) func(context.Context) error {
	return func(ctx context.Context) error {
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }()
		if w.reads {
			found, err := tx.QueryContext(ctx, w.query, anyRange())
			if err != nil {
				return err
			}
			if err := errors.Join(scanAll(found), found.Close()); err != nil {
				return err
			}
		}
		if _, err := tx.ExecContext(ctx, w.insert, anyRow()); err != nil {
			return err
		}
		return tx.Commit()
	}
}

func (w work) onPgx(db pgxReader) func(context.Context) error {
	return func(ctx context.Context) error {
		return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
			if w.reads {
				found, err := tx.Query(ctx, w.query, anyRange())
				if err != nil {
					return err
				}
				defer found.Close()
				if err := scanAll(found); err != nil {
					return err
				}
			}
			_, err := tx.Exec(ctx, w.insert, anyRow())
			return err
		})
	}
}

// anyRange returns an id at which rowsRead rows begin.
func anyRange() int { return min(anyRow(), rows-rowsRead+1) }

// cursor is the rows of either view.
type cursor interface {
	Next() bool
	Scan(...any) error
	Err() error
}

func scanAll(found cursor) error {
	var id int
	var name string
	for found.Next() {
		if err := found.Scan(&id, &name); err != nil {
			return err
		}
	}
	return found.Err()
}
