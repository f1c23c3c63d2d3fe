package session

import (
	"context"
	"database/sql/driver"

	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/commits"
	"github.com/standfast-db/standfast/internal/session/replay"
	"github.com/standfast-db/standfast/internal/session/sqltext"
	"github.com/standfast-db/standfast/internal/wire"
)

// txState is where a session's transaction stands.
type txState uint8

const (
	// txNone: there is no transaction.
	txNone txState = iota
	// txOpen: the server has it open, and none of its work is committed.
	txOpen
	// txUnverified: it has run statements that we could not see, as in a procedure.
	// They may have committed or rolled back, and begun another.
	txUnverified
	// txSplit: a statement may have committed a part of it, as DDL does on MySQL. The
	// caller still holds it, and may go on.
	txSplit
	// txRolledBack: it is over, and none of its work stands.
	txRolledBack
	// txInDoubt: it is over, and some or all of its work may stand.
	txInDoubt
)

// txEvent is something that moves a transaction to another state.
type txEvent uint8

const (
	// begun: the server has opened a transaction.
	begun txEvent = iota
	// opaqueSent and commitSent: bytes of such a statement have left.
	opaqueSent
	commitSent
	// foundIntact: the server says that nothing has been committed since opaqueSent.
	foundIntact
	// aborted: the connection is lost, or the server has ended the transaction
	// against the caller's will.
	aborted
	// foundRolledBack: a lost commit has been settled, and did not happen.
	foundRolledBack
)

// transitions is the state machine. An event that a state does not list leaves it
// as it is. The caller's Commit or Rollback leads from any state to txNone.
var transitions = [...]map[txEvent]txState{
	txNone:       {begun: txOpen},
	txOpen:       {opaqueSent: txUnverified, commitSent: txSplit, aborted: txRolledBack},
	txUnverified: {foundIntact: txOpen, commitSent: txSplit, aborted: txInDoubt},
	txSplit:      {aborted: txInDoubt},
	txInDoubt:    {foundRolledBack: txRolledBack},
}

func (s txState) after(e txEvent) txState {
	if next, moves := transitions[s][e]; moves {
		return next
	}
	return s
}

// failed reports whether the transaction is over although the caller still holds it.
func (s txState) failed() bool { return s == txRolledBack || s == txInDoubt }

// nothingCommitted reports whether running the transaction again cannot double a write.
func (s txState) nothingCommitted() bool { return s == txOpen || s == txRolledBack }

// transaction is all that a session knows of its transaction.
type transaction struct {
	state txState
	// err is what every call gets once the transaction has failed.
	err error
	// last is the latest statement. The server's flag says whether it ended the
	// transaction, but only once its results have been read.
	last statement
	// marked is true from an opaque statement until the server has said what it did.
	marked bool
	// loss is set with err, if the connection is gone.
	loss *loss

	// exactlyOnce is the alias's setting when it began.
	exactlyOnce bool
	work        sqltext.Work
	mayWrite    bool
	marker      *commits.Marker // from when its commit is about to be sent

	// The rest is set only for a transaction from Begin. One that a statement has
	// begun has a nil ctx.
	ctx context.Context
	// options or pgxOptions are those of the Begin.
	options    driver.TxOptions
	pgxOptions *pgx.TxOptions
	// pgx is the driver's transaction on PostgreSQL, and firstPgx the one before any replay.
	pgx, firstPgx pgx.Tx
	// fresh is true while it can simply start again, as the caller has seen nothing of it.
	fresh bool
	// journal is nil without transaction_replay.
	journal  *replay.Journal
	readOnly bool
	// underLock is true if the caller held a lock before it began.
	underLock bool
	// endsWithContext says that ctx bounds the whole transaction, as in database/sql. In pgx it
	// bounds the begin alone.
	endsWithContext bool
	// customBegin and customCommit are true if the caller sends statements of its own in their place.
	customBegin, customCommit bool
	watch                     *wire.Watch // on ctx
	log                       *runLog
	counted                   bool // in log
	// own is set for one that the session has put around a single call.
	own *ownTx
}

type statement struct {
	effect  sqltext.Effect
	inTx    bool   // by the server's flag, before it was sent
	sent    uint64 // the transport's count after it
	failure engine.Outcome
}

// managed reports whether the transaction came from Begin, and so lasts until its
// Commit or Rollback whatever the server does.
func (t *transaction) managed() bool { return t.ctx != nil }

// mayReplay reports whether a loss in the next call need not end the transaction.
func (t *transaction) mayReplay() bool { return (t.fresh || t.journal != nil) && !t.state.failed() }

func (t *transaction) on(e txEvent) {
	t.state = t.state.after(e)
	t.log.track(&t.counted, t.state != txRolledBack)
}

// reach is that of the whole transaction, should it end now without a commit.
func (t *transaction) reach() engine.Reach {
	if t.state.nothingCommitted() {
		return engine.NoEffect
	}
	return engine.Unknown
}
