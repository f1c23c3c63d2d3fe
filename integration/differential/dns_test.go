package differential

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/standfast-db/standfast/integration/testdns"
)

// dns answers every look-up that this process makes.
var dns *testdns.Server

var names atomic.Int64

// newName adds a name that no other test has.
func newName(t *testing.T, ips ...string) *testdns.Name {
	return addName(t, fmt.Sprintf("db%d.differential.test", names.Add(1)), ips...)
}

// addName adds a name until the test ends.
func addName(t *testing.T, host string, ips ...string) *testdns.Name {
	n := dns.Add(host, ips...)
	context.AfterFunc(t.Context(), n.Remove)
	return n
}
