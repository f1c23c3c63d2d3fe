package pooltest_test

import (
	"context"
	"database/sql"
	"io"
	"net"
	"os"
	"os/exec"
	"path"
	"regexp"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/simnet"
	"github.com/standfast-db/standfast/pool/pooltest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// patience bounds a wait for something that must happen. Only a hang reaches it.
const patience = time.Minute

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

// listen serves each connection to a loopback port on a goroutine. The clients must have hung up by the end of the test.
func listen(t *testing.T, serve func(*net.TCPConn)) (address string) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.NoError(t, err)
	var running sync.WaitGroup
	running.Go(func() {
		for {
			conn, err := listener.AcceptTCP()
			if err != nil {
				return
			}
			running.Go(func() {
				defer conn.Close()
				serve(conn)
			})
		}
	})
	t.Cleanup(func() {
		assert.NoError(t, listener.Close())
		running.Wait()
	})
	return listener.Addr().String()
}

// model is an imitated server behind a real socket. Its table items has no key, so a doubled write shows.
type model struct {
	node *dbmodel.Node
	url  string
	// deaf has the socket pass no hang-up of the client's on, as some proxies do.
	deaf atomic.Bool
}

func startModel(t *testing.T, flavour dbmodel.Flavour) *model {
	network := simnet.New(func() time.Duration { return 0 })
	cluster := dbmodel.Start(t, dbmodel.Options{Flavour: flavour, Network: network, Nodes: 1})
	node := cluster.Nodes[0]
	node.Exec("create table items (id bigint)")
	m := &model{node: node}
	address := listen(t, func(client *net.TCPConn) {
		server, err := network.Dial(context.Background(), "tcp", node.Addr.String())
		if !assert.NoError(t, err) {
			return
		}
		defer server.Close()
		var requests sync.WaitGroup
		defer requests.Wait()
		requests.Go(func() {
			_, _ = io.Copy(server, client)
			if m.deaf.Load() {
				<-t.Context().Done()
			}
			_ = server.(*simnet.Conn).CloseWrite()
		})
		_, _ = io.Copy(client, server)
		_ = client.Close()
	})
	m.url = cluster.URL(address)
	return m
}

func onEachFlavour(t *testing.T, test func(*testing.T, *model)) {
	for _, flavour := range []dbmodel.Flavour{dbmodel.Postgres, dbmodel.MariaDB, dbmodel.MySQL} {
		t.Run(string(flavour), func(t *testing.T) { test(t, startModel(t, flavour)) })
	}
}

// insert adds an item, in one round trip.
func insert(t *testing.T, db *sql.DB) error {
	_, err := db.ExecContext(patient(t), "insert into items values (1)")
	return err
}

func (m *model) items() int { return len(m.node.Values("items", "id")) }

// added returns how many items do has stored.
func (m *model) added(do func()) int {
	before := m.items()
	do()
	return m.items() - before
}

const undisturbed = "undisturbed"

func runName(t *testing.T) string { return path.Base(t.Name()) }

// runsOf returns the names of the runs that EachCut makes of test.
func runsOf(t *testing.T, url string, test func(*testing.T, *sql.DB)) (names []string) {
	t.Run("cuts", func(t *testing.T) {
		pooltest.EachCut(t, url, func(t *testing.T, db *sql.DB) {
			names = append(names, runName(t))
			test(t, db)
		})
	})
	return names
}

// report is the output of a test program.
type report string

// inChild runs scenario in a second process, where it may fail. only is added to that one's -run flag.
func inChild(t *testing.T, only string, scenario func(*testing.T)) report {
	const marker = "POOLTEST_CHILD"
	if os.Getenv(marker) != "" {
		scenario(t)
		t.SkipNow() // the rest of the test is the parent's
	}
	t.Parallel()
	cmd := exec.CommandContext(patient(t), os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$"+only)
	cmd.Env = append(os.Environ(), marker+"=1")
	out, _ := cmd.CombinedOutput() // the verdicts are in the text
	require.Regexp(t, `(?m)^(PASS|FAIL)$`, string(out))
	return report(out)
}

var verdict = regexp.MustCompile(`--- (PASS|FAIL|SKIP): \w+/(\w+)`)

// verdicts lists the subtests, each as "PASS name" or the like.
func (r report) verdicts() (all []string) {
	for _, match := range verdict.FindAllStringSubmatch(string(r), -1) {
		all = append(all, match[1]+" "+match[2])
	}
	return all
}

func (r report) assertFailsWith(t *testing.T, text string) {
	t.Helper()
	assert.Contains(t, r, "--- FAIL: "+t.Name()+" ")
	assert.Contains(t, r, text)
}
