package command

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/audit/spool"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

type shownLine struct {
	File, Kind                                           string
	Offset                                               int64
	ID, Logger, Actor, Action, Resource, Outcome, Reason string
	LoggedAt                                             time.Time `json:"logged_at"`
	Details                                              json.RawMessage
	Fault, Problem, Text                                 string
}

type replayReport struct {
	OK                bool
	Dir               string
	Replayed, Waiting int
	SetAside          int `json:"set_aside"`
	Errors            []string
}

// outage leaves entries in the folder logs, as a service with a dead database does.
func (d *desk) outage(entries ...audit.Entry) {
	svc := h.Suite{}.Open(d, h.Config(alias.Pool{URL: deadURL(d.T, dsn.Postgres)}))
	trail, err := audit.Open(svc.Registry, alias.Audit{
		Alias: "Fast", FailedDir: d.path("logs"), Loggers: map[string]alias.Logger{"Security": {MaxRetries: new(0)}},
	})
	require.NoError(d, err)
	log, err := trail.Logger("Security")
	require.NoError(d, err)
	for _, e := range entries {
		require.NoError(d, log.Log(h.Context(d), e))
	}
	require.NoError(d, trail.Close(h.Context(d)))
}

// backlog writes a file of n entries, and holds it until seal is called.
func (d *desk) backlog(n int, actor string) (seal func()) {
	folder, err := spool.Open(d.path("logs"), spool.Limits{File: 1 << 30})
	require.NoError(d, err)
	records := make([]spool.Record, n)
	for i := range records {
		records[i].Entry = spool.Entry{ID: uuid.NewString(), Time: time.Now(), Logger: "Security", Actor: actor, Details: []byte("{}")}
	}
	require.NoError(d, folder.Append(records...))
	d.Cleanup(folder.Seal)
	return folder.Seal
}

func (d *desk) files(prefix string) []string {
	names, err := filepath.Glob(d.path("logs/" + prefix + "*"))
	require.NoError(d, err)
	return names
}

func rows(t *testing.T, n *testdb.Node) (count int) {
	require.NoError(t, n.Observer().QueryRowContext(h.Context(t), "select count(*) from audit_log").Scan(&count))
	return count
}

func TestShow(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	_, stderr := d.run(3, "audit", "show")
	assert.Contains(t, stderr, "there is no folder logs")

	d.outage(
		audit.Entry{Actor: "u17", Action: "login", Resource: "portal", Outcome: "ok", Details: map[string]any{"n": uint64(1<<64 - 1)}},
		audit.Entry{Actor: hostile, Action: "x outcome=ok", Resource: "Zoë 😀", Details: map[string]any{hostile: hostile}},
	)
	stdout, stderr := d.run(0, "audit", "show")
	assert.Contains(t, stdout, ` Security actor=u17 action=login resource=portal outcome=ok details={"n":18446744073709551615} id=`)
	assert.Contains(t, stdout, `action="x outcome=ok" resource="Zoë 😀" outcome=""`)
	assert.Equal(t, "2 entries in 1 file.\n", stderr)

	file := d.files(spool.Failed)[0]
	stdout, _ = d.run(0, "audit", "show", file, "--json")
	lines := objects[shownLine](t, stdout)
	require.Len(t, lines, 2)
	assert.Equal(t, []string{file, "failed", hostile}, []string{lines[1].File, lines[1].Kind, lines[1].Actor})
	assert.Equal(t, `{"n":18446744073709551615}`, string(lines[0].Details))
	var details map[string]string
	require.NoError(t, json.Unmarshal(lines[1].Details, &details))
	assert.Equal(t, map[string]string{hostile: hostile}, details)
	assert.Regexp(t, "fail-fast mode|connection refused", lines[0].Reason)

	good, err := os.ReadFile(file)
	require.NoError(t, err)
	d.write("torn/FailedAudit_"+hostile+".log", string(good)+`{"v":1,"id":"01`)
	stdout, _ = d.run(0, "audit", "show", "torn")
	assert.Contains(t, stdout, fmt.Sprintf("! at byte %d, the last line is unfinished", len(good)))

	newer := fmt.Sprintf(`{"v":2,"crc32":"%08x"}`+"\n", crc32.ChecksumIEEE([]byte(`{"v":2`)))
	d.write("mixed/DamagedAudit_1.log", "\x1b[2J\xff\x00\n"+newer+string(good))
	d.run(1, "audit", "show", "mixed")
	stdout, _ = d.run(1, "audit", "show", "mixed", "--json")
	lines = objects[shownLine](t, stdout)
	require.Len(t, lines, 4)
	assert.Equal(t, []string{"damaged", "newer", "", "u17"}, []string{lines[0].Fault, lines[1].Fault, lines[2].Fault, lines[2].Actor})

	stdout, stderr = d.run(3, "audit", "show", "nowhere", "logs")
	assert.Contains(t, stderr, "nowhere: no such file")
	assert.Contains(t, stdout, "actor=u17", "one bad path does not hide the others")

	d.configure(deadURL(t, dsn.Postgres))
	d.run(1, "audit", "show", "standfast.yaml") // and shows no password

	p := d.command("audit", "show", "-")
	stdin, err := p.StdinPipe()
	require.NoError(t, err)
	require.NoError(t, p.Start())
	_, err = stdin.Write(good)
	require.NoError(t, err)
	h.Eventually(t, "entries show before the input ends", func() bool { return strings.Count(p.stdout.String(), "\n") == 2 })
	require.NoError(t, stdin.Close())
	p.exits(0)
}

func TestReplay(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		ctx, c, d := h.Context(t), s.Start(t, testdb.Options{}), newDesk(t)
		node := c.Nodes[0]
		d.configure(c.URL())
		_, stderr := d.run(3, "audit", "replay")
		assert.Contains(t, stderr, "does not exist")
		assert.NoDirExists(t, d.path("logs"))

		d.outage(audit.Entry{Actor: hostile})
		d.backlog(1200, "u17")()
		require.NoError(t, os.CopyFS(d.path("copy"), os.DirFS(d.path("logs"))))
		node.Kill()
		report := object[replayReport](d, 1, "audit", "replay")
		assert.Equal(t, 1201, report.Waiting)
		assert.Contains(t, strings.Join(report.Errors, "\n"), "connection refused")
		d.run(1, "audit", "replay")

		require.NoError(t, node.Start(ctx))
		stdout, stderr := d.run(0, "audit", "replay")
		assert.Contains(t, stdout, "OK: 1201 entries replayed")
		assert.Regexp(t, `^Replaying: \d+ of 1201 \(\d+%\)\n`, stderr)
		assert.Empty(t, d.files(""))
		report = object[replayReport](d, 0, "audit", "replay", "--dir", "copy")
		assert.Equal(t, replayReport{OK: true, Dir: d.path("copy"), Replayed: 1201, Errors: []string{}}, report)
		assert.Equal(t, 1201, rows(t, node), "a second replay doubles nothing")

		seal := d.backlog(3, "u18")
		_, stderr = d.run(1, "audit", "replay")
		assert.Contains(t, stderr, "held by another process")
		seal()

		rule := "alter table audit_log add constraint no_mallory check (actor <> 'mallory')"
		if s.OnMySQL() { // 5.7 would ignore the constraint
			rule = `create trigger no_mallory before insert on audit_log for each row
				if new.actor = 'mallory' then signal sqlstate '45000' set message_text = 'no_mallory'; end if`
		}
		_, err := node.Admin().ExecContext(ctx, rule)
		require.NoError(t, err)
		d.backlog(1, "mallory")()
		d.write("logs/FailedAudit_1.log", "garbage\n")
		stdout, _ = d.run(1, "audit", "replay")
		assert.Contains(t, stdout, "3 entries replayed, 2 set aside, 0 still waiting")
		stdout, _ = d.run(1, "audit", "show")
		assert.Regexp(t, `(?s)RejectedAudit_.*actor=mallory.*no_mallory.*DamagedAudit_.*garbage`, stdout)
		stdout, _ = d.run(0, "audit", "replay")
		assert.Contains(t, stdout, "no entry waits")
	})
}

func TestAnInterruptedReplayLosesNothing(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		c, d := s.Start(t, testdb.Options{}), newDesk(t)
		proxy := h.Proxy(t, c.Nodes[0])
		d.configure(c.URLFor(proxy.Addr))
		d.backlog(600, "early")()
		d.backlog(600, "straggler")()
		var stalled atomic.Bool
		proxy.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
			// MariaDB gets its text in hexadecimal.
			if text := bytes.ToLower(chunk.Data); bytes.Contains(text, []byte("straggler")) || bytes.Contains(text, fmt.Appendf(nil, "%x", "straggler")) {
				stalled.Store(true)
				return testdb.Swallow
			}
			return testdb.Pass
		})
		p := d.start("audit", "replay", "--json")
		h.Eventually(t, "an insert hangs", stalled.Load)
		require.NoError(t, p.Process.Signal(os.Interrupt))
		stdout, _ := p.exits(130)
		report := objects[replayReport](t, stdout)[0]
		assert.Equal(t, []int{600, 600}, []int{report.Replayed, report.Waiting})

		proxy.Intercept(nil)
		d.run(0, "audit", "replay")
		assert.Equal(t, 1200, rows(t, c.Nodes[0]))
	})
}

func TestSchemaMakesATableThatReplayFills(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		c, d := s.Start(t, testdb.Options{}), newDesk(t)
		exec := func(ctx context.Context, query string) {
			_, err := c.Nodes[0].Admin().ExecContext(ctx, query)
			require.NoError(t, err)
		}
		plain, _ := d.run(0, "audit", "schema", "--engine", s.Pick("Postgres", "mariadb"))
		d.configure(c.URL())
		configured, _ := d.run(0, "audit", "schema")
		assert.Equal(t, plain, configured)
		exec(h.Context(t), configured)
		require.Zero(t, rows(t, c.Nodes[0]))
		d.backlog(2, "u17")()
		d.run(0, "audit", "replay")
		assert.Equal(t, 2, rows(t, c.Nodes[0]))

		other := object[struct{ Engine, Table, SQL string }](d, 0, "audit", "schema", "--table", "trail")
		assert.Equal(t, []string{string(s.Engine), "trail"}, []string{other.Engine, other.Table})
		exec(h.Context(t), other.SQL)
		exec(h.Context(t), "insert into trail select * from audit_log")
	})
}

func TestAuditNeedsOneTrail(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	pools := fmt.Sprintf("pools: {p: {url: %q}, m: {url: %q}}\naliases: {P: {pool: p}, M: {pool: m}}\n", deadURL(t, dsn.Postgres), deadURL(t, dsn.MySQL))
	d.write("standfast.yaml", pools)
	for _, name := range []string{"schema", "replay"} {
		_, stderr := d.run(3, "audit", name)
		assert.Contains(t, stderr, "has no audit trail")
	}
	d.write("standfast.yaml", pools+"audit: {alias: P, table: trail, loggers: {Other: {alias: M}}}")
	_, stderr := d.run(2, "audit", "schema")
	assert.Contains(t, stderr, "both engines")
	stdout, _ := d.run(0, "audit", "schema", "standfast.yaml", "--engine=mysql")
	assert.Contains(t, stdout, "`trail`")
}
