package engine

// Activity is what a caller does with the connection that it holds.
type Activity uint8

// The activities.
const (
	// Pinned is between calls, and outside a transaction.
	Pinned Activity = iota
	// Running is in a call.
	Running
	// InDriver is at work on the driver's own connection, where it may only wait for a notification.
	InDriver
	// RowsOpen has results that the caller has not closed.
	RowsOpen
	// IdleInTx is between the calls of a transaction.
	IdleInTx
	// Stopping is a call whose caller has left, and which the server has not let go of.
	Stopping
)
