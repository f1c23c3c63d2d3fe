package auditlog

import (
	"encoding/json"
	"math/big"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/audit/spool"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestServicesRaceToMakeTheTable(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		services := []*service{s.open(), s.open(), s.open(), s.open()}
		var callers sync.WaitGroup
		for _, v := range services {
			callers.Go(func() { v.writeMany(s.Context(), 50) })
		}
		callers.Wait()
		ids, err := s.ids()
		require.NoError(s, err)
		require.ElementsMatch(s, s.acked, ids)
		require.Empty(s, s.files(""))
	})
}

// checkAnyText sends hard entries to the table, directly and through a file.
func checkAnyText(s *site) {
	v := s.open()
	at := time.Date(2041, 3, 31, 2, 30, 0, 123456789, time.FixedZone("", 5*3600))
	huge := new(big.Int).Lsh(big.NewInt(1), 100)
	entries := map[string]string{}
	for _, text := range []string{
		"", "NULL", "  padded  ", `'); DROP TABLE audit_log; -- "\' {a,b} $1 ? %s`, "a\r\nb\t\u2028", "é漢😀",
		"nul\x00 bad\xff\xc0\xed\xa0\x80 \uFFFD00 \\u0000", strings.Repeat("😀", 40000),
	} {
		e := audit.Entry{Time: at, Actor: text, Action: text, Resource: text, Outcome: text, Details: map[string]any{"n": huge, "t": text}}
		entries[v.write(s.Context(), e)], entries[v.write(ended(), e)] = text, text
	}
	s.settle(v, 0)
	require.EqualValues(s, len(entries)/2, v.Stats().Written)
	query := s.pick(
		`SELECT to_char(logged_at AT TIME ZONE 'UTC', 'YYYY-MM-DD HH24:MI:SS.US'), logger, actor, action, resource, outcome, details FROM audit_log WHERE id = $1`,
		`SELECT CAST(logged_at AS CHAR), logger, actor, action, resource, outcome, details FROM audit_log WHERE id = ?`)
	for id, text := range entries {
		var when, logger, details string
		var fields [4]string
		require.NoError(s, s.node.Observer().QueryRowContext(s.Context(), query, id).Scan(&when, &logger, &fields[0], &fields[1], &fields[2], &fields[3], &details))
		require.Equal(s, []string{"2041-03-30 21:30:00.123456", "Security"}, []string{when, logger})
		var got struct {
			N *big.Int
			T string
		}
		require.NoError(s, json.Unmarshal([]byte(details), &got))
		require.Equal(s, huge, got.N)
		for _, field := range append(fields[:], got.T) {
			require.True(s, text == audit.Unescape(field), "want %.60q, got %.60q", text, field)
		}
	}
	v.stop()
}

func TestAnyTextIsStored(t *testing.T) {
	t.Run("postgres", func(t *testing.T) {
		s := newSite(t, dsn.Postgres, testdb.Options{Settings: map[string]string{"timezone": "Europe/Berlin", "datestyle": "SQL, DMY"}})
		for _, mode := range []string{"cache_statement", "exec", "simple_protocol"} {
			s.setURL(s.URL() + "?default_query_exec_mode=" + mode)
			checkAnyText(s)
		}
	})
	t.Run("mysql", func(t *testing.T) {
		s := newSite(t, dsn.MySQL, testdb.Options{})
		s.admin("ALTER DATABASE shop CHARACTER SET latin1")
		for _, options := range []string{
			"charset=latin1&sql_mode=''", "charset=utf8mb3&time_zone='-07:00'",
			"charset=gbk&sql_mode='ANSI,NO_BACKSLASH_ESCAPES" + harness.Flavour(",EMPTY_STRING_IS_NULL'", "'"),
			harness.Flavour("sql_mode='ORACLE'", "sql_mode='TRADITIONAL,PAD_CHAR_TO_FULL_LENGTH'"),
		} {
			s.setURL(s.URL() + "?" + options)
			checkAnyText(s)
		}
	})
}

func TestTheLargestEntryIsStored(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		v := s.open()
		e := audit.Entry{Actor: strings.Repeat("\x01", 1<<20-len("Security{}"))}
		v.write(s.Context(), e)
		v.write(ended(), e)
		s.settle(v, 0)
		var size int
		require.NoError(s, s.node.Admin().QueryRowContext(s.Context(), "SELECT min(length(actor)) FROM audit_log").Scan(&size))
		require.Equal(s, len(e.Actor), size)
	})
}

func TestRejectedEntriesAreSetAsideAndNothingIsCut(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		s.createTable("actor     text ", "actor varchar(5)", "actor     MEDIUMTEXT", "actor varchar(5) CHARACTER SET latin1",
			"resource  text ", "resource varchar(9)", "resource  MEDIUMTEXT", "resource varchar(9)")
		s.admin("ALTER TABLE audit_log ADD CHECK (outcome <> 'forbidden')", "CREATE UNIQUE INDEX once ON audit_log (resource)")
		bad := []audit.Entry{{Actor: "too long", Resource: "a"}, {Resource: "taken"}}
		if s.enforcesChecks() {
			bad = append(bad, audit.Entry{Outcome: "forbidden", Resource: "b"})
		}
		if s.Engine == dsn.MySQL {
			s.admin("SET GLOBAL sql_mode = ''", "SET GLOBAL max_allowed_packet = 65536")
			bad = append(bad, audit.Entry{Actor: "😀", Resource: "c"}, audit.Entry{Action: strings.Repeat("x", 40000), Resource: "d"})
		}
		v := s.open()
		v.write(s.Context(), audit.Entry{Resource: "taken"})
		var callers sync.WaitGroup
		for _, e := range bad {
			callers.Go(func() { assert.NoError(s, v.log.Log(s.Context(), e)) })
			for range 10 {
				callers.Go(func() { v.write(s.Context(), audit.Entry{Resource: uuid.NewString()[:9]}) })
			}
		}
		callers.Wait()
		require.EqualValues(s, len(bad), v.Stats().Spooled, "only the bad entries may fail")
		v.write(ended(), audit.Entry{Resource: "behind"})
		s.settle(v, 0)
		require.EqualValues(s, len(bad), v.Stats().SetAside)
		var kept []byte
		for _, path := range s.files(spool.Rejected) {
			data, err := os.ReadFile(path)
			require.NoError(s, err)
			kept = append(kept, data...)
		}
		require.Equal(s, len(bad), strings.Count(string(kept), "\n"))
		require.Regexp(s, s.pick("22001", harness.Flavour("1406", "1406|1265")), string(kept)) // the last is MySQL 5.7's warning
	})
}

func TestAUserWhoMayOnlyInsert(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		user := "app"
		if s.Engine == dsn.Postgres {
			s.admin("REVOKE CREATE ON SCHEMA public FROM app, PUBLIC")
		} else {
			require.NoError(s, s.node.Admin().QueryRowContext(s.Context(), "SELECT concat('app@', quote(host)) FROM mysql.user WHERE user = 'app'").Scan(&user))
			s.admin("REVOKE ALL ON shop.* FROM "+user, "CREATE TABLE other (n int)", "GRANT SELECT ON other TO "+user)
		}
		v := s.open()
		waiting := func(why string) {
			v.writeMany(s.Context(), 5)
			require.ErrorContains(s, v.Replay(s.Context(), nil), why)
			n := int64(len(s.acked))
			require.Equal(s, audit.Stats{Spooled: n, Backlog: n}, v.Stats())
		}
		waiting(s.pick("is missing and could not be made", "denied"))
		s.createTable()
		if s.Engine == dsn.Postgres {
			s.admin("REVOKE ALL ON audit_log FROM app")
		}
		waiting("denied")
		s.admin("GRANT INSERT ON audit_log TO " + user)
		s.settle(v, 0)
		checkDuplicates(s, v)
	})
}

// checkDuplicates sends known IDs again, alone and among new ones.
func checkDuplicates(s *site, v *service) {
	known := v.write(s.Context(), audit.Entry{Action: "first"})
	spooled := v.Stats().Spooled
	require.NoError(s, v.log.Log(s.Context(), audit.Entry{ID: known, Action: "again"}))
	require.Equal(s, spooled, v.Stats().Spooled)
	for _, id := range []string{v.write(ended(), audit.Entry{}), known} {
		require.NoError(s, v.log.Log(ended(), audit.Entry{ID: id, Action: "again"}))
	}
	v.write(ended(), audit.Entry{})
	s.settle(v, 0)
	require.Zero(s, v.Stats().SetAside)
	var changed int
	require.NoError(s, s.node.Admin().QueryRowContext(s.Context(), "SELECT count(*) FROM audit_log WHERE action = 'again'").Scan(&changed))
	require.Zero(s, changed)
}

func TestAnIDIsStoredOnce(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) { checkDuplicates(s, s.open()) })
}

func TestAVersion1FileIsReplayedAtStart(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		require.NoError(s, os.CopyFS(s.cfg.Audit.FailedDir, os.DirFS("../../internal/audit/spool/testdata")))
		s.acked = []string{"019ca945-0000-7000-8000-000000000001", "019ca945-0000-7000-8000-000000000002"}
		s.settle(s.open(), 0)
		require.Empty(s, s.files(spool.Failed))
	})
}
