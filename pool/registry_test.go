package pool

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

// These tests need no server. The pool's behaviour on real ones is tested in the
// module under integration.
func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func config() alias.Config {
	return alias.Config{
		Pools: map[string]alias.Pool{
			"main":  {URL: "postgres://app:hunter2@db1/shop"},
			"other": {URL: "mysql://app:hunter2@db2/shop"},
		},
		Aliases: map[string]alias.Alias{"ISCoreAudit": {Pool: "main", FailFast: true}, "Legacy": {Pool: "other"}},
	}
}

var offline = []Option{
	WithLogger(slog.New(slog.DiscardHandler)),
	WithDialer(func(context.Context, string, string) (net.Conn, error) { return nil, errors.New("no network") }),
}

func open(t *testing.T, opts ...Option) *Registry {
	reg, err := Open(config(), append(offline, opts...)...)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, reg.Close(context.Background())) })
	return reg
}

func TestGet(t *testing.T) {
	SetDefault(nil)
	_, err := Get("ISCoreAudit")
	require.ErrorContains(t, err, "SetDefault")

	SetDefault(open(t))
	defer SetDefault(nil)
	db, err := Get("ISCoreAudit")
	require.NoError(t, err)
	same, err := Get(" iscoreAUDIT")
	require.NoError(t, err)
	assert.Same(t, db, same)

	for name, hint := range map[string]string{
		"ISCoreAudi": `did you mean "ISCoreAudit"?`,
		"main":       "that is a pool",
		"Warehouse":  "[ISCoreAudit, Legacy]",
	} {
		_, err := Get(name)
		require.ErrorIs(t, err, ErrUnknownAlias)
		assert.True(t, SafeToRetry(err))
		assert.ErrorContains(t, err, hint)
	}

	legacy, _ := Get("Legacy")
	_, err = legacy.Pgx()
	assert.ErrorContains(t, err, "needs PostgreSQL")
}

func TestGetAndATrippedCallDoNotAllocate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reg := open(t)
		synctest.Wait()
		assert.Zero(t, testing.AllocsPerRun(100, func() { _, _ = reg.Get("ISCoreAudit") }))

		db, _ := reg.Get("ISCoreAudit")
		require.ErrorIs(t, db.PingContext(t.Context()), failfast.ErrTripped)
		assert.Zero(t, testing.AllocsPerRun(100, func() { _, _ = db.ExecContext(context.Background(), "select 1") }))
	})
}

func TestABadConfigChangesNothing(t *testing.T) {
	reg := open(t)
	before := reg.state.Load()
	for want, change := range map[string]func(alias.Config){
		"no pool":       func(c alias.Config) { c.Aliases["New"] = alias.Alias{Pool: "nowhere"} },
		"cannot move":   func(c alias.Config) { c.Aliases["legacy"] = alias.Alias{Pool: "main"}; delete(c.Aliases, "Legacy") },
		"sslmode":       func(c alias.Config) { c.Pools["new"] = alias.Pool{URL: "postgres://a:hunter2@db/x?sslmode=maybe"} },
		"twice":         func(c alias.Config) { c.Pools["new"] = alias.Pool{URL: "mysql://a:hunter2@db/x?rejectReadOnly=true"} },
		"password_file": func(c alias.Config) { c.Pools["new"] = alias.Pool{URL: "mysql://db/x", PasswordFile: "hunter2"} },
		"keep one":      func(c alias.Config) { c.Pools["new"] = alias.Pool{URL: "mysql://a:hunter2@db/x", PasswordFile: "f"} },
	} {
		cfg := config()
		change(cfg)
		err := reg.Reload(cfg)
		require.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), "hunter2")
		assert.Same(t, before, reg.state.Load())
	}
	require.NoError(t, reg.Close(t.Context()))
	assert.ErrorIs(t, reg.Reload(config()), ErrClosed)
	assert.ErrorIs(t, reg.Restart("Legacy"), ErrClosed)
}

func TestPasswordFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "password")
	for content, want := range map[string]string{"\uFEFF p w \r\n": " p w ", "pw": "pw", "\n": "", "a\nb": "", "p\x00w\x00": "", strings.Repeat("x", 1<<17): ""} {
		require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
		password, err := readPassword(path)
		assert.Equal(t, want, password)
		assert.Equal(t, want == "", err != nil)
	}
	_, err := readPassword(filepath.Dir(path))
	assert.ErrorContains(t, err, "not a regular file")
	assert.NotContains(t, fmt.Sprintf("%+v %#v", Credentials{Password: "hunter2"}, &Credentials{Password: "hunter2"}), "hunter2")
}

func TestSubscribersHarmNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reg := open(t)
		synctest.Wait()
		stuck := make(chan struct{})
		var panics, seen, late atomic.Int64
		reg.Subscribe(func(Event) { <-stuck })
		reg.Subscribe(func(Event) { panics.Add(1); panic("boom") })
		reg.Subscribe(func(e Event) { assert.Equal(t, fmt.Sprint(seen.Add(1)), e.Message, "in order") })
		var cancel func()
		cancel = reg.Subscribe(func(Event) { late.Add(1); cancel() })

		const n = subscriberQueue + 100
		for i := range n {
			reg.events.publish("main", event.Event{Kind: event.Warning, Message: fmt.Sprint(i + 1)})
			synctest.Wait()
		}
		assert.EqualValues(t, n, seen.Load())
		assert.EqualValues(t, n, panics.Load())
		assert.EqualValues(t, 1, late.Load())
		assert.EqualValues(t, 99, reg.Stats().DroppedEvents)
		assert.Len(t, reg.RecentEvents(), recentEvents)
		require.NoError(t, reg.Close(t.Context()), "a stuck subscriber does not hold Close up")
		close(stuck)
	})
}

// A Get that took one of these locks would hang here.
func TestGetWaitsForNoReloadOrMonitor(t *testing.T) {
	reg := open(t)
	reg.mu.Lock()
	defer reg.mu.Unlock()
	for _, c := range reg.state.Load().clusters {
		c.mu.Lock()
		defer c.mu.Unlock()
	}
	_, err := reg.Get("ISCoreAudit")
	assert.NoError(t, err)
}
