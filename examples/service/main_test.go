//go:build unix

package main

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

const patience = time.Minute

func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(10 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "waited in vain until %s", what)
	}
}

func read(t *testing.T, path string) string {
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(data)
}

// process is the built service, running in a folder with the sample configuration.
type process struct {
	*exec.Cmd
	t             *testing.T
	orders, admin string
	logFile       string
}

func launch(ctx context.Context, t *testing.T, databaseURL string) *process {
	dir := t.TempDir()
	binary := filepath.Join(dir, "service")
	out, err := exec.CommandContext(ctx, "go", "build", "-race", "-o", binary, ".").CombinedOutput()
	require.NoError(t, err, "%s", out)

	p := &process{Cmd: exec.CommandContext(ctx, binary, "-listen", "127.0.0.1:0", "-admin", "127.0.0.1:0"), t: t}
	p.Dir, p.Env = dir, []string{"DATABASE_URL=" + databaseURL}
	p.configure(read(t, "standfast.yaml"))
	p.start(dir, syscall.SIGKILL)
	return p
}

// start returns once the service listens. It logs to a file in dir, and gets the signal end
// if it outlasts the test.
func (p *process) start(dir string, end os.Signal) {
	p.logFile = filepath.Join(dir, "log")
	log, err := os.Create(p.logFile)
	require.NoError(p.t, err)
	defer log.Close()
	p.Stdout, p.Stderr = log, log
	require.NoError(p.t, p.Start())
	p.t.Cleanup(func() {
		_, _ = p.Process.Signal(end), p.Wait() // they fail if it has ended
		if p.t.Failed() {
			p.t.Log(p.log())
		}
	})
	p.admin, p.orders = p.awaitLog(`listening admin=(\S+)\n`)[1], p.awaitLog(`listening orders=(\S+)\n`)[1]
}

func (p *process) configure(config string) {
	require.NoError(p.t, os.WriteFile(filepath.Join(p.Dir, "standfast.yaml"), []byte(config), 0o600))
}

func (p *process) log() string { return read(p.t, p.logFile) }

func (p *process) awaitLog(pattern string) (match []string) {
	p.t.Helper()
	await(p.t, "the log has "+pattern, func() bool {
		match = regexp.MustCompile(pattern).FindStringSubmatch(p.log())
		return match != nil
	})
	return match
}

type reply struct {
	code    int
	body    string
	cookies []*http.Cookie
}

// send makes a request. jar may be nil.
func send(jar http.CookieJar, method, target string, form url.Values) (reply, error) {
	request, err := http.NewRequest(method, target, strings.NewReader(form.Encode()))
	if err != nil {
		return reply{}, err
	}
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	response, err := (&http.Client{Timeout: patience, Jar: jar}).Do(request)
	if err != nil {
		return reply{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return reply{response.StatusCode, string(body), response.Cookies()}, err
}

// call returns the status 0 if there is no answer. It may run on any goroutine.
func call(method, target string, form url.Values) (code int, body string) {
	response, err := send(nil, method, target, form)
	if err != nil {
		return 0, err.Error()
	}
	return response.code, response.body
}

func (p *process) order(id, item string) int {
	code, _ := call(http.MethodPut, p.orders+"/orders/"+id, url.Values{"item": {item}})
	return code
}

func (p *process) ready(name string) int {
	code, _ := call(http.MethodGet, p.admin+"/status/ready/"+name, nil)
	return code
}

func (p *process) get(target string) string {
	code, body := call(http.MethodGet, target, nil)
	require.Equal(p.t, http.StatusOK, code, body)
	require.NotContains(p.t, body, testdb.Password[:8])
	return body
}

// startDatabase returns a context for the whole test, and a cluster whose nodes all have the schema.
func startDatabase(t *testing.T, opts testdb.Options) (context.Context, *testdb.Cluster) {
	ctx, cancel := context.WithTimeout(t.Context(), 15*time.Minute) // the first build is slow
	t.Cleanup(cancel)
	testdb.SkipIfShort(t)
	cluster, err := testdb.Start(ctx, dsn.Postgres, opts)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, cluster.Close()) })
	_, err = cluster.Nodes[0].Admin().ExecContext(ctx, read(t, "schema.sql"))
	require.NoError(t, err)
	require.NoError(t, cluster.WaitReplicated(ctx))
	return ctx, cluster
}

func TestLifeOfTheService(t *testing.T) {
	ctx, cluster := startDatabase(t, testdb.Options{})
	node := cluster.Nodes[0]
	query := func(sql string) (result string) {
		require.NoError(t, node.Admin().QueryRowContext(ctx, sql).Scan(&result))
		return result
	}
	p := launch(ctx, t, cluster.URL())
	metrics := func() string { return p.get(p.admin + "/metrics") }

	t.Log("requests")
	require.Equal(t, http.StatusOK, p.order("1", "tea'); DROP TABLE orders; --"))
	require.Equal(t, http.StatusOK, p.order("2", "milk"))
	require.Equal(t, http.StatusOK, p.order("2", "milk"))
	assert.Equal(t, http.StatusBadRequest, p.order("9", ""))
	assert.Equal(t, http.StatusBadRequest, p.order("9", "\x00"))
	assert.Equal(t, "2\n", p.get(p.orders+"/orders"))
	assert.Equal(t, http.StatusOK, p.ready("Orders"))
	assert.Contains(t, p.get(p.admin), "Every alias is ready")
	assert.Contains(t, metrics(), `standfast_alias_acquired_total{standfast_alias="Orders"} 3`+"\n")
	assert.Regexp(t, `db_client_connection_limit\{db_client_connection_pool_name="main",.*\} 10\n`, metrics())

	t.Log("SIGHUP with a good configuration")
	good := strings.NewReplacer("max_conns: 10", "max_conns: 7", "aliases:\n", "aliases:\n  Extra: {pool: main}\n").Replace(read(t, "standfast.yaml"))
	require.Equal(t, http.StatusNotFound, p.ready("Extra"))
	p.configure(good)
	require.NoError(t, p.Process.Signal(syscall.SIGHUP))
	p.awaitLog("event=reloaded")
	assert.Equal(t, http.StatusOK, p.ready("Extra"))
	assert.Regexp(t, `db_client_connection_limit\{.*\} 7\n`, metrics())

	t.Log("SIGHUP with a bad one")
	p.configure(strings.NewReplacer("max_conns: 7", "max_conns: 3", "Extra: {pool: main}", "Extra: {pool: mian}").Replace(good))
	require.NoError(t, p.Process.Signal(syscall.SIGHUP))
	p.awaitLog("the old configuration stays in force.*mian")
	assert.Regexp(t, `db_client_connection_limit\{.*\} 7\n`, metrics())
	require.Equal(t, http.StatusOK, p.order("3", "sugar"))

	t.Log("an outage")
	node.Kill()
	assert.Equal(t, http.StatusServiceUnavailable, p.order("4", "lemon"))
	await(t, "Orders is not ready", func() bool { return p.ready("Orders") == http.StatusServiceUnavailable })
	assert.Equal(t, http.StatusServiceUnavailable, p.order("5", "honey"))
	assert.Contains(t, metrics(), `standfast_alias_tripped{standfast_alias="Orders"} 1`+"\n")
	assert.Contains(t, metrics(), "standfast_audit_spooled_total 2\n")
	assert.Contains(t, p.get(p.admin+"/status/"), "4 of 4 aliases not ready")
	require.NoError(t, node.Start(ctx))
	await(t, "the backlog is replayed", func() bool { return strings.Contains(metrics(), "standfast_audit_backlog 0\n") })
	await(t, "Orders is ready", func() bool { return p.ready("Orders") == http.StatusOK })
	assert.Equal(t, "refused", query("SELECT outcome FROM audit_log WHERE resource = '5'"))

	t.Log("SIGTERM with a request in flight")
	lock, err := node.Admin().BeginTx(ctx, nil)
	require.NoError(t, err)
	_, err = lock.ExecContext(ctx, "LOCK TABLE orders")
	require.NoError(t, err)
	answer := make(chan int, 1)
	go func() { answer <- p.order("6", "cake") }()
	await(t, "the order waits", func() bool { return query("SELECT count(*) FROM pg_locks WHERE NOT granted") == "1" })
	require.NoError(t, p.Process.Signal(syscall.SIGTERM))
	p.awaitLog("stopping")
	require.NoError(t, lock.Rollback())
	assert.Equal(t, http.StatusOK, <-answer)
	require.NoError(t, p.Wait())

	assert.Equal(t, "1 2 3 6", query("SELECT string_agg(id, ' ' ORDER BY id) FROM orders"))
	assert.Equal(t, "1 2 2 3 4 5 6", query("SELECT string_agg(resource, ' ' ORDER BY resource) FROM audit_log"))
	assert.Contains(t, p.log(), "stopped")
	assert.NotContains(t, p.log(), testdb.Password[:8])
}
