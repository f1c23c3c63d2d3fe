package awsauth

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// patience bounds each wait for something that must happen.
const patience = time.Minute

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	require.Eventually(t, holds, patience, 5*time.Millisecond, "waited in vain until %s", what)
}

// keyring is the AWS credentials of the code under test, which may change.
type keyring struct {
	atomic.Pointer[aws.Credentials]
}

func newKeyring(id string) *keyring {
	k := &keyring{}
	k.use(id)
	return k
}

func secretKeyOf(id string) string { return "secret of " + id }

func (k *keyring) use(id string) {
	k.Store(&aws.Credentials{AccessKeyID: id, SecretAccessKey: secretKeyOf(id), SessionToken: "session/of+" + id})
}

func (k *keyring) Retrieve(context.Context) (aws.Credentials, error) { return *k.Load(), nil }

// database is real servers of one engine.
type database struct {
	*testdb.Cluster
	t *testing.T
}

func onEachEngine(t *testing.T, opts testdb.Options, test func(*testing.T, database)) {
	for _, engine := range []dsn.Engine{dsn.Postgres, dsn.MySQL} {
		t.Run(string(engine), func(t *testing.T) {
			t.Parallel()
			opts := opts
			if engine == dsn.MySQL {
				opts.Settings = map[string]string{"report_host": "db"} // a sign of a Multi-AZ cluster
			}
			testdb.SkipIfShort(t)
			cluster, err := testdb.Start(t.Context(), engine, opts)
			require.NoError(t, err)
			t.Cleanup(func() { assert.NoError(t, cluster.Close()) })
			test(t, database{cluster, t})
		})
	}
}

func (d database) pick(postgres, mysql string) string {
	if d.Engine == dsn.Postgres {
		return postgres
	}
	return mysql
}

// admin runs a statement on the primary, in the one of two dialects that is not empty.
func (d database) admin(postgres, mysql string) {
	d.t.Helper()
	if statement := d.pick(postgres, mysql); statement != "" {
		_, err := d.Nodes[0].Admin().ExecContext(d.t.Context(), statement)
		require.NoError(d.t, err)
	}
}

// addUser adds a user who may only log in. On MariaDB the password is empty.
func (d database) addUser(name string) {
	d.admin("create role "+name+" login password '"+testdb.Password+"'", "create user "+name)
	d.admin("", "grant select on shop.* to "+name)
}

// service is an open registry with the pool main, and on it the fail-fast aliases Orders
// and Reports. Reports prefers a standby.
type service struct {
	*pool.Registry
	t *testing.T
}

func open(t *testing.T, p alias.Pool, opts ...pool.Option) service {
	reg, err := pool.Open(alias.Config{
		Pools: map[string]alias.Pool{"main": p},
		Aliases: map[string]alias.Alias{
			"Orders":  {Pool: "main", FailFast: true},
			"Reports": {Pool: "main", FailFast: true, Mode: "reader-or-writer"},
		},
	}, append(opts, pool.WithLogger(slog.New(slog.NewTextHandler(t.Output(), nil))))...)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, reg.Close(context.Background())) })
	return service{reg, t}
}

func (s service) query(aliasName, query string) (result string, err error) {
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	defer cancel()
	db, err := s.Get(aliasName)
	if err == nil {
		err = db.QueryRowContext(ctx, query).Scan(&result)
	}
	return result, err
}

func (s service) hosts() []pool.HostStats { return s.Stats().Pools[0].Hosts }

// startTraffic makes calls on both aliases until stop is called. None may fail, and the
// registry may report no trouble.
func (s service) startTraffic() (stop func()) {
	var stopped atomic.Bool
	var callers sync.WaitGroup
	for _, name := range []string{"Orders", "Orders", "Reports", "Reports"} {
		callers.Go(func() {
			for ; !stopped.Load(); time.Sleep(time.Millisecond) {
				if _, err := s.query(name, "select 1"); !assert.NoError(s.t, err) {
					return
				}
			}
		})
	}
	stop = sync.OnceFunc(func() {
		stopped.Store(true)
		callers.Wait()
		for _, e := range s.RecentEvents() {
			assert.NotContains(s.t, []pool.EventKind{pool.EventHostDown, pool.EventTripped}, e.Kind, "%+v", e)
		}
	})
	s.t.Cleanup(stop)
	return stop
}

// awaitLogins waits until the pool has made several more connects to each host. None may fail.
func (s service) awaitLogins() {
	s.t.Helper()
	for i, before := range s.hosts() {
		eventually(s.t, "there are new connections to "+before.Addr, func() bool {
			now := s.hosts()[i]
			return now.Dials >= before.Dials+4 || now.DialErrors > 0
		})
		require.Zero(s.t, s.hosts()[i].DialErrors, s.hosts()[i].Problem)
	}
}

// renewing is a pool whose connections are replaced all the time.
func renewing(url string) alias.Pool {
	return alias.Pool{URL: url, MaxConns: 2, MaxLifetime: 100 * time.Millisecond, ConnectTimeout: patience / 2, AcquireTimeout: patience}
}
