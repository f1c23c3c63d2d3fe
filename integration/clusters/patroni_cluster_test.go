//go:build clusters

package clusters

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	_ "github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// patroniConfig has strict synchronous replication, so that the cluster loses
// no acknowledged commit, and the shortest ttl that every Patroni accepts. The
// superuser is admitted only through the private socket.
const patroniConfig = `scope: standfast
name: %[1]s
restapi: {listen: "%[2]s", connect_address: "%[2]s"}
etcd3: {hosts: ["%[3]s"], use_proxies: true}
watchdog: {mode: "off"}
bootstrap:
  dcs:
    ttl: 20
    loop_wait: 1
    retry_timeout: 9
    synchronous_mode: true
    synchronous_mode_strict: true
    postgresql: {use_pg_rewind: true, parameters: {wal_keep_size: 256MB}}
  initdb: [no-sync, data-checksums, {encoding: UTF8}]
postgresql:
  listen: "%[4]s"
  connect_address: "%[4]s"
  bin_dir: %[5]s
  data_dir: %[6]s/data
  pgpass: %[6]s/pgpass
  use_unix_socket: true
  use_unix_socket_repl: true
  basebackup: [no-sync, {checkpoint: fast}]
  authentication:
    superuser: {username: postgres}
    replication: {username: replicator, password: replicate}
    rewind: {username: rewinder, password: rewind}
  parameters:
    unix_socket_directories: %[6]s
    shared_buffers: 16MB
    dynamic_shared_memory_type: mmap
    fsync: "off"
  pg_hba:
    - local all all trust
    - local replication all trust
    - host all all 127.0.0.1/32 scram-sha-256
    - host replication all 127.0.0.1/32 scram-sha-256
`

type patroni struct {
	*site
	etcd    *testdb.Daemon
	members []*member
}

type member struct {
	*testdb.Daemon
	site        *site
	name        string
	addr, api   dsn.Addr
	dir, config string
}

// startPatroni returns a leader and two replicas, which share one etcd.
func startPatroni(t *testing.T) *patroni {
	p := &patroni{site: newSite(t)}
	store := p.startEtcd(t)
	bin := p.postgresFolder(t)
	for _, name := range []string{"a", "b", "c"} {
		m := &member{site: p.site, name: name, addr: p.claim("PostgreSQL"), api: p.claim("REST API")}
		var err error
		m.dir, err = p.Mkdir(name)
		require.NoError(t, err)
		m.config = p.file(name+"/patroni.yaml", patroniConfig, name, m.api, store, m.addr, bin, m.dir)
		p.members = append(p.members, m)
		m.start(t)
		t.Cleanup(func() {
			if t.Failed() {
				t.Logf("member %s at %s:\n%s", name, m.addr, m.Log())
			}
		})
	}
	leader, _, _ := p.awaitWhole(t)
	admin := leader.admin(t, "postgres")
	for _, statement := range []string{
		fmt.Sprintf("CREATE USER %s PASSWORD '%s'", testdb.User, testdb.Password),
		fmt.Sprintf("CREATE DATABASE %s OWNER %s", testdb.Database, testdb.User),
	} {
		_, err := admin.ExecContext(harness.Context(t), statement)
		require.NoError(t, err)
	}
	for _, m := range p.members {
		await(t, m.Daemon, m.admin(t, testdb.Database).PingContext)
	}
	var about struct {
		Server  int `json:"server_version"`
		Patroni struct{ Version string }
	}
	require.NoError(t, getJSON(harness.Context(t), leader.api, "/patroni", &about))
	t.Logf("PostgreSQL %d.%d, Patroni %s", about.Server/10000, about.Server%10000, about.Patroni.Version)
	return p
}

func (p *patroni) postgresFolder(t *testing.T) string {
	if debian, _ := filepath.Glob("/usr/lib/postgresql/*/bin/postgres"); len(debian) > 0 {
		return filepath.Dir(debian[len(debian)-1])
	}
	server, err := filepath.EvalSymlinks(p.program("postgres", "postgresql"))
	require.NoError(t, err)
	return filepath.Dir(server)
}

func (p *patroni) startEtcd(t *testing.T) dsn.Addr {
	addr := p.claim("etcd client")
	client, peer := "http://"+addr.String(), "http://"+p.claim("etcd peer").String()
	var err error
	p.etcd, err = p.Start(testdb.Command{Path: p.program("etcd", "etcd-server"), Args: []string{
		"--name=only", "--data-dir=etcd", "--initial-cluster=only=" + peer,
		"--listen-client-urls=" + client, "--advertise-client-urls=" + client,
		"--listen-peer-urls=" + peer, "--initial-advertise-peer-urls=" + peer,
	}})
	require.NoError(t, err)
	await(t, p.etcd, func(ctx context.Context) error {
		_, err := request(ctx, http.MethodGet, addr, "/health", "")
		return err
	})
	return addr
}

func (p *patroni) addrs() (addrs []dsn.Addr) {
	for _, m := range p.members {
		addrs = append(addrs, m.addr)
	}
	return addrs
}

// awaitWhole waits until the leader streams to both replicas, and etcd names the
// synchronous one. Only then can the cluster survive another fault.
func (p *patroni) awaitWhole(t *testing.T) (leader, sync, async *member) {
	t.Helper()
	for _, m := range p.members {
		await(t, m.Daemon, func(ctx context.Context) error {
			_, err := request(ctx, http.MethodGet, m.api, "/health", "")
			return err
		})
	}
	await(t, p.etcd, func(ctx context.Context) error {
		leader, sync, async = p.find(ctx, "/primary"), p.find(ctx, "/synchronous"), p.find(ctx, "/asynchronous")
		if leader == nil || sync == nil || async == nil || sync == async {
			return errors.New("a role is vacant")
		}
		var state struct {
			Replication []struct {
				Name  string `json:"application_name"`
				State string
				Sync  string `json:"sync_state"`
			}
		}
		if err := getJSON(ctx, leader.api, "/patroni", &state); err != nil {
			return err
		}
		streaming := 0
		for _, r := range state.Replication {
			if r.State == "streaming" && (r.Name == sync.name && r.Sync == "sync" || r.Name == async.name && r.Sync == "async") {
				streaming++
			}
		}
		if streaming != 2 {
			return fmt.Errorf("the leader streams to %v", state.Replication)
		}
		return nil
	})
	return leader, sync, async
}

// find returns the member that passes one of Patroni's health checks, or nil.
func (p *patroni) find(ctx context.Context, check string) *member {
	for _, m := range p.members {
		if _, err := request(ctx, http.MethodGet, m.api, check, ""); err == nil {
			return m
		}
	}
	return nil
}

func (m *member) start(t *testing.T) {
	var err error
	m.Daemon, err = m.site.Start(testdb.Command{Path: m.site.program("patroni", "patroni"), Args: []string{m.config}})
	require.NoError(t, err)
}

// thawPostgres wakes the server of a frozen member, and not its Patroni.
func (m *member) thawPostgres(t *testing.T) {
	lock, err := os.ReadFile(filepath.Join(m.dir, "data", "postmaster.pid"))
	require.NoError(t, err)
	postmaster, _, _ := strings.Cut(string(lock), "\n")
	family, err := exec.Command(m.site.program("ps", "procps"), "-o", "pid=", "-p", postmaster, "--ppid", postmaster).Output()
	require.NoError(t, err)
	for field := range strings.FieldsSeq(string(family)) {
		pid, err := strconv.Atoi(field)
		require.NoError(t, err)
		_ = syscall.Kill(pid, syscall.SIGCONT) // it may have ended since
	}
}

// awaitLead waits until the member holds the leader's key and accepts writes.
func (m *member) awaitLead(t *testing.T) {
	t.Helper()
	await(t, m.Daemon, func(ctx context.Context) error {
		_, err := request(ctx, http.MethodGet, m.api, "/primary", "")
		return err
	})
}

// admin is the superuser's handle, through the plain driver.
func (m *member) admin(t *testing.T, database string) *sql.DB {
	db, err := sql.Open("pgx", fmt.Sprintf("host=%s port=%d user=postgres dbname=%s", m.dir, m.addr.Port, database))
	require.NoError(t, err)
	db.SetMaxIdleConns(0)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// direct ignores any proxy that the environment names.
var direct = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

// request returns the body of a successful answer.
func request(ctx context.Context, method string, addr dsn.Addr, path, body string) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://"+addr.String()+path, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	resp, err := direct.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %s", path, resp.Status, answer)
	}
	return answer, err
}

func getJSON[T any](ctx context.Context, addr dsn.Addr, path string, into *T) error {
	answer, err := request(ctx, http.MethodGet, addr, path, "")
	if err != nil {
		return err
	}
	return json.Unmarshal(answer, into)
}
