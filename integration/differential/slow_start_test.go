package differential

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
)

// overTimeout is longer than the default connect_timeout. The plain driver has none.
const overTimeout = 4 * time.Second

func TestEveryLookUpIsSlow(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		h := r.host(r.primary())
		h.Slow(overTimeout)
		c := r.open(h.Addr)

		require.NoError(t, c.through("Fast").write(r.ctx()))
		c.sessions(2)
		c.assertNoAlarm()
		assert.Positive(t, h.Queries())
	})
}

// As with a server that checks passwords against a slow directory.
func TestLoginIsSlowAfterTheServersFirstBytes(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		h := r.host(r.primary())
		r.delayReply(h.Proxies[0], 2, overTimeout)
		c := r.open(h.Addr)

		require.NoError(t, c.through("Fast").write(r.ctx()))
		c.keepsServing(time.Second)
	})
}

// As with a server that looks each client up in a slow DNS. It looks like a frozen one at first, so
// only an alias without fail_fast is served from the start.
func TestLoginIsSlowBeforeTheServersFirstBytes(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		c := r.openSlowToGreet()
		require.NoError(t, c.write(r.ctx()))
		require.NoError(t, c.through("Fast").write(r.ctx()))
	})
}

// openSlowToGreet opens a client on a server whose first bytes come after connect_timeout.
func (r *run) openSlowToGreet() *client {
	h := r.host(r.primary())
	r.delayReply(h.Proxies[0], 1, overTimeout+time.Second)
	return r.openWith(setup{hosts: []dsn.Addr{h.Addr}, pgOptions: noTLS})
}
