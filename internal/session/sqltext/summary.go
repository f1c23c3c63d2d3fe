// Package sqltext tells what a text of SQL appears to do. It reads the text once, token by
// token, and parses no further. So a word in a comment, in a literal or in a longer name
// means nothing to it. It cannot see into a function, a view or a trigger.
package sqltext

// Summary is what a text of any number of statements appears to do. The zero Summary is that
// of an empty text.
type Summary struct {
	// Verb is that of the first statement.
	Verb   Verb
	Work   Work
	Effect Effect
	// Several is true for more than one statement, by the engine's default rules for quotes.
	Several bool
	// MayBeSeveral is also true if a session with other rules could find more than one.
	MayBeSeveral bool
	// SetsState is true if it may leave something in its session that changes what later
	// statements do: a setting, a variable, a lock, a temporary table. So does all that is unknown.
	SetsState bool
	// Sets is true if it certainly leaves a setting, a variable or a temporary table there.
	Sets  bool
	Locks Locks
	// LocksForTx is true if it takes an advisory or table lock that ends with its transaction.
	LocksForTx bool
	// Unusual is true if its Work is Unknown for more than a savepoint, as for COPY, CALL and DDL.
	Unusual bool
	// ReadsDiagnostics is true if it may ask MySQL about the statement before it.
	ReadsDiagnostics bool
	// ReadsLastKey is true if it asks PostgreSQL which key its session has drawn last.
	ReadsLastKey bool
	// Loads is true for MySQL's LOAD, which may read from a stream of the caller's.
	Loads bool
	// OnlyRollsBack is true for a plain ROLLBACK, with nothing beside it.
	OnlyRollsBack bool

	first token // the first one after any parentheses
	// readStores is true for a read that also stores something: SELECT INTO, NEXT VALUE.
	readStores bool
	// escapesReadOnly is true for a write that a read-only transaction allows: to a file or a large object.
	escapesReadOnly bool
}

// Verb is what a statement does to the whole transaction.
type Verb uint8

// The verbs.
const (
	Other Verb = iota
	Begin
	Commit
	Rollback
)

// Work is what statements appear to do. A function inside one may do more.
type Work uint8

// The parts of a Work.
const (
	// Reads is for SELECT and its kind.
	Reads Work = 1 << iota
	// Writes is for INSERT, UPDATE, DELETE, MERGE and REPLACE, in a WITH too.
	Writes
	// Notifies is for what may send a notification, which writes no row.
	Notifies
	// Configures is for what changes a setting or takes a lock until the transaction ends.
	Configures
	// Calls is for a read with a function other than the usual built-in ones, which may do anything.
	Calls
	// Unknown is for all else.
	Unknown
)

// Has reports whether w has any of parts.
func (w Work) Has(parts Work) bool { return w&parts != 0 }

// Effect is what a text can do to an open transaction.
type Effect struct {
	// MayCommit is true for COMMIT, and for what commits on the side, as DDL on MySQL.
	MayCommit bool
	// CommitsFirst is true for a lone statement that commits before it runs.
	CommitsFirst bool
	// RollsBack is true for a ROLLBACK of the whole transaction.
	RollsBack bool
	// Opaque is true if it runs statements that the text does not show.
	Opaque bool
	// Ends is true if the caller means to have no transaction afterwards.
	Ends bool
}

// StartsWith reports whether the text's first word, after any parentheses, is one of words.
func (s *Summary) StartsWith(words ...string) bool { return s.first.is(words...) }

// MayWrite reports whether the text may change rows.
func (s *Summary) MayWrite() bool {
	return s.Work&^(Configures|Notifies) != Reads || s.readStores
}

// CanRepeat reports whether the text only reads, and does none of the things that a read-only
// transaction allows although they outlast it.
func (s *Summary) CanRepeat() bool {
	return s.Work&^(Configures|Calls) == Reads && !s.SetsState && !s.escapesReadOnly
}

// Indivisible reports whether the text is one statement that cannot commit a part of its work,
// as a procedure can. If the server rejects it, it had no effect.
func (s *Summary) Indivisible() bool {
	return !s.MayBeSeveral && s.StartsWith("insert", "update", "delete", "replace", "merge", "with", "select")
}
