package recipes

import (
	"context"
	"errors"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// stateOf returns the SQLSTATE of the server's error in err, on either engine.
func stateOf(err error) string {
	if server, ok := errors.AsType[*mysql.MySQLError](err); ok {
		return string(server.SQLState[:])
	}
	if server, ok := errors.AsType[*pgconn.PgError](err); ok {
		return server.Code
	}
	return ""
}

func TestWaitForDatabase(t *testing.T) {
	onEngines(t, func(t *testing.T, s h.Suite) {
		c := s.Start(t, testdb.Options{Nodes: 2})
		primary, standby := c.Nodes[0], c.Nodes[1]
		primary.Kill()
		standby.Kill()

		// wait begins a wait through each way. Its result checks how they have ended.
		wait := func(url, wantState string) (check func()) {
			var checks []func()
			for _, w := range ways {
				db := w.open(t, s, url+patient)
				ctx := h.Context(t)
				result := h.Go(t, func() error { return waitForDatabase(ctx, db) })
				checks = append(checks, func() {
					err := result()
					require.NoError(t, ctx.Err(), "%s has waited to the end: %v", w.name, err)
					if wantState == "" {
						assert.NoError(t, err, w.name)
					} else {
						assert.Equal(t, wantState, stateOf(err), "%s: %v", w.name, err)
					}
				})
			}
			return func() {
				for _, check := range checks {
					check()
				}
			}
		}
		refusals := func() (check func()) {
			password := wait(strings.Replace(c.URL(), testdb.Password[:8], "wrong", 1), s.Pick("28P01", "28000"))
			database := wait(strings.Replace(c.URL(), "/"+testdb.Database, "/unknown", 1), s.Pick("3D000", "42000"))
			return func() { password(); database() }
		}
		served, refused := wait(c.URL(), ""), refusals()

		t.Log("A wait that its context ends says what was wrong.")
		for _, w := range ways {
			db := w.open(t, s, c.URL()+patient)
			var err error
			// On a busy machine a short deadline can pass before the first ping has failed.
			h.Eventually(t, w.name+" names the cause", func() bool {
				err = waitForDatabase(h.Within(t, 100*time.Millisecond), db)
				return errors.Is(err, syscall.ECONNREFUSED)
			})
			require.ErrorIs(t, err, context.DeadlineExceeded, w.name)
		}

		t.Log("A standby does not end the wait, and its primary does.")
		require.NoError(t, standby.Start(h.Context(t)))
		for _, w := range ways {
			db := w.open(t, s, c.URL()+patient)
			require.Error(t, db.PingContext(h.Context(t)), w.name) // the pool has now seen both hosts
			err := waitForDatabase(h.Within(t, 100*time.Millisecond), db)
			require.ErrorIs(t, err, context.DeadlineExceeded, w.name)
		}
		require.NoError(t, primary.Start(h.Context(t)))
		served()

		t.Log("A refusal ends the wait, after an outage and without one.")
		refused()
		refusals()()
	})
}
