package failfast

import (
	"errors"
	"fmt"
	"time"
)

// ErrTripped means that the alias is in fail-fast mode. Nothing was sent.
var ErrTripped = errors.New("the alias is in fail-fast mode")

// TrippedError is the error that matches [ErrTripped].
type TrippedError struct {
	// Alias names the functional alias.
	Alias string
	// Since is when it tripped.
	Since time.Time
	// Cause names each host and what is wrong there.
	Cause error
}

func (e *TrippedError) Error() string {
	return fmt.Sprintf("standfast: alias %q is in fail-fast mode since %s: %v (SQLSTATE %s)",
		e.Alias, e.Since.UTC().Format(time.RFC3339), e.Cause, e.SQLState())
}

// Is reports whether target is [ErrTripped].
func (*TrippedError) Is(target error) bool { return target == ErrTripped }

// Unwrap returns the cause.
func (e *TrippedError) Unwrap() error { return e.Cause }

// SQLState returns 08004.
func (*TrippedError) SQLState() string { return "08004" }

// SafeToRetry returns true, as nothing was sent.
func (*TrippedError) SafeToRetry() bool { return true }
