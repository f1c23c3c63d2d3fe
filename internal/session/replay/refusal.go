package replay

// Reason is a kind of cause for which a lost transaction is not replayed.
type Reason uint8

// The reasons.
const (
	// Differs means that the replay did not show what the caller had seen.
	Differs Reason = iota
	// Key means that a generated value could not be kept.
	Key
	// Lock is for an advisory or table lock.
	Lock
	// Statement is for COPY, CALL, DDL and whatever else is not recognised.
	Statement
	// Session is for session state, a pinned connection and raw access.
	Session
	// NotKept is for a transaction that is too large, or has an argument that cannot be copied.
	NotKept
	// RepeatLimit is for a loss after which no call is repeated, such as a kill.
	RepeatLimit
	// NoHost means that no connection could be had in time.
	NoHost

	// Reasons is their number.
	Reasons
)

// Refusal says why a transaction is not replayed.
type Refusal struct {
	Reason Reason
	// Why completes "it was not replayed, as". It holds none of the caller's data.
	Why string
}

func (r *Refusal) Error() string { return r.Why }
