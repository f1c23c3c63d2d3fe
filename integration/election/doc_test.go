// Package election tests which server the pool takes as its writer, on real
// servers: former primaries, writable replicas, other clusters, second
// addresses, and the ways to end a refusal.
package election

import (
	"flag"
	"log"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) {
	// These tests mostly wait. The command line is parsed later, and overrides this.
	if err := flag.Set("test.parallel", "6"); err != nil {
		log.Fatal(err)
	}
	goleak.VerifyTestMain(m)
}
