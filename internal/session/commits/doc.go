// Package commits is the commit table of exactly_once, on both engines.
//
// A transaction inserts a marker row just before it commits, so the row exists if and only
// if the commit happened. When the answer to a commit is lost, [Table.Settle] writes under
// the same key on the current writer. That write waits for a commit that is under way. If
// it finds no marker it leaves a tombstone, on which a commit that comes late fails.
//
// A missing marker proves nothing if someone has removed it. So the table has a header row,
// with a random id of the table and the time before which rows have been swept away. Nor does
// it prove anything in a copy of the database, so a marker knows where it was written.
//
// The package has no goroutine. A caller opens the table on its first use of a server. The pool
// calls [Table.Upkeep] in the background, to remove the rows that are no longer needed.
package commits
