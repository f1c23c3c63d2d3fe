package audit

import (
	"errors"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/standfast-db/standfast/internal/audit/spool"
)

const maxEntry = 1 << 20

// ErrInvalidEntry is wrapped by the error for an entry that can never be
// stored. Nothing was written.
var ErrInvalidEntry = errors.New("audit: invalid entry")

// Entry is one event. Its text may hold any bytes (see [Unescape]). Text and
// details together may take 1 MiB in their stored form.
type Entry struct {
	// ID is a UUID. Of several entries with one ID, the table keeps the first
	// to arrive. Default: a new UUIDv7.
	ID string
	// Time is stored in UTC, to the microsecond. Default: now.
	Time time.Time
	// Actor is who did it.
	Actor string
	// Action is what was done.
	Action string
	// Resource is what it was done to.
	Resource string
	// Outcome is how it ended.
	Outcome string
	// Details is stored as a JSON object, by the rules of encoding/json. An
	// error in it, at any depth, is stored as its message unless it encodes itself.
	Details map[string]any
}

// stored returns the form in which e goes to the table or the file. It shares
// nothing that the caller could change.
func (e Entry) stored(logger string) (*spool.Entry, error) {
	id, err := entryID(e.ID)
	if err != nil {
		return nil, err
	}
	if e.Time.IsZero() {
		e.Time = time.Now()
	}
	e.Time = e.Time.UTC().Truncate(time.Microsecond)
	if year := e.Time.Year(); year < 1000 || year > 9999 {
		return nil, fmt.Errorf("%w: Time has the year %d; want 1000 to 9999", ErrInvalidEntry, year)
	}
	details, err := encodeDetails(e.Details)
	if err != nil {
		return nil, fmt.Errorf("%w: Details: %w", ErrInvalidEntry, err)
	}
	s := &spool.Entry{
		ID: id, Time: e.Time, Logger: escape(logger), Details: details,
		Actor: escape(e.Actor), Action: escape(e.Action), Resource: escape(e.Resource), Outcome: escape(e.Outcome),
	}
	if s.Size() > maxEntry {
		return nil, fmt.Errorf("%w: it takes %d bytes, and the limit is %d (1 MiB)", ErrInvalidEntry, s.Size(), maxEntry)
	}
	return s, nil
}

func entryID(given string) (string, error) {
	if given == "" {
		id, err := uuid.NewV7()
		return id.String(), err
	}
	id, err := uuid.Parse(given)
	switch {
	case err != nil:
		return "", fmt.Errorf("%w: ID %.50q is not a UUID", ErrInvalidEntry, given)
	case id == uuid.Nil:
		// The zero UUID counts as unset. Otherwise all such entries would share one
		// ID, and the table would keep only the first.
		return entryID("")
	}
	return id.String(), nil
}
