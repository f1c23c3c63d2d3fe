package seed

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
)

// recorder keeps what a test would print.
type recorder struct {
	testing.TB
	logged, failure string
}

func (r *recorder) Logf(format string, args ...any)   { r.logged = fmt.Sprintf(format, args...) }
func (r *recorder) Fatalf(format string, args ...any) { r.failure = fmt.Sprintf(format, args...) }

func TestTheSeedComesFromTheEnvironment(t *testing.T) {
	for text, want := range map[string]uint64{"": 1, "42": 42, "random": random()} {
		t.Setenv(variable, text)
		r := &recorder{TB: t}
		assert.Equal(t, want, Get(r))
		assert.Equal(t, fmt.Sprint(variable, "=", want), r.logged)
		assert.Empty(t, r.failure)
	}
	for _, text := range []string{"0", "-1", "seven"} {
		t.Setenv(variable, text)
		r := &recorder{TB: t}
		Get(r)
		assert.Contains(t, r.failure, "give a number above zero", text)
	}
}
