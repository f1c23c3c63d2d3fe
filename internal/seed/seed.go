// Package seed makes the property tests draw the same cases in each run.
package seed

import (
	"flag"
	"testing"

	_ "pgregory.net/rapid" // defines the flag
)

// Fix sets rapid's seed, unless the command line has chosen one with -rapid.seed.
func Fix(t testing.TB) {
	if flag.Lookup("rapid.seed").Value.String() != "0" {
		return
	}
	if err := flag.Set("rapid.seed", "1"); err != nil {
		t.Fatal(err)
	}
}
