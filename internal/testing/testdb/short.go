package testdb

import (
	"errors"
	"flag"
	"testing"
)

// SkipIfShort skips a test that needs a server under go test -short, which is how
// "make quick" runs. Nothing else skips one: a server that is missing is a failure.
func SkipIfShort(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("it needs a server, and -short is set")
	}
}

// checkNotShort keeps a test that lacks SkipIfShort from slowing "make quick" down unnoticed.
func checkNotShort() error {
	if testing.Testing() && flag.Parsed() && testing.Short() {
		return errors.New("testdb: no server starts under -short; call SkipIfShort first")
	}
	return nil
}
