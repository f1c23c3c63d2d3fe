// Package seed gives the property tests their randomness.
//
// The seed is the environment variable STANDFAST_TEST_SEED: a number above zero, or "random".
// It is 1 if that is not set. Each test logs it, so a failure shows how to repeat it.
package seed

import (
	"cmp"
	"flag"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"testing"

	_ "pgregory.net/rapid" // defines the flag
)

const variable = "STANDFAST_TEST_SEED"

// random is the same for all the tests of a process, as rapid has one seed for all.
var random = sync.OnceValue(func() uint64 { return 1 + rand.Uint64N(1<<32) })

// Get returns the seed, and logs it.
func Get(t testing.TB) uint64 {
	t.Helper()
	text := cmp.Or(os.Getenv(variable), "1")
	seed, err := strconv.ParseUint(text, 10, 64)
	if text == "random" {
		seed = random()
	} else if err != nil || seed == 0 {
		t.Fatalf(`%s is %q; give a number above zero, or "random"`, variable, text)
	}
	t.Logf("%s=%d", variable, seed)
	return seed
}

// Rand returns one of the seed's sequences of random numbers.
func Rand(t testing.TB, sequence uint64) *rand.Rand {
	t.Helper()
	return rand.New(rand.NewPCG(Get(t), sequence))
}

// Fix hands the seed to rapid, unless -rapid.seed has named one, as rapid suggests after a failure.
func Fix(t testing.TB) {
	t.Helper()
	seed := Get(t)
	if flag.Lookup("rapid.seed").Value.String() != "0" {
		return
	}
	if err := flag.Set("rapid.seed", strconv.FormatUint(seed, 10)); err != nil {
		t.Fatal(err)
	}
}
