package auditlog

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// lenientSite has a narrow column, and a server that acts as MySQL 5.7 does without
// a strict mode: it reads no comment that would change the mode.
func lenientSite(t *testing.T) *site {
	s := newSite(t, dsn.MySQL, testdb.Options{Settings: map[string]string{"sql_mode": ""}})
	s.createTable("actor     MEDIUMTEXT", "actor varchar(5) CHARACTER SET latin1")
	proxy := harness.Proxy(t, s.node)
	proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
		return testdb.Replace(bytes.ReplaceAll(c.Data, []byte(harness.Flavour("/*M!", "/*+ ")), []byte("/*  ")))
	})
	s.setURL(s.URLFor(proxy.Addr))
	s.cfg.Audit.Replay = new(false)
	return s
}

func TestALenientServerCutsNothing(t *testing.T) {
	s := lenientSite(t)
	for _, shown := range []string{"64", "0"} {
		s.admin("SET GLOBAL max_error_count = " + shown)
		v := s.open()
		id := v.write(s.Context(), audit.Entry{Actor: "fits"})
		v.write(ended(), audit.Entry{ID: id, Actor: "fits"})
		for _, actor := range []string{"too long", "😀"} {
			require.NoError(s, v.log.Log(s.Context(), audit.Entry{Actor: actor}))
			v.write(ended(), audit.Entry{Actor: "fits"})
		}
		require.NoError(s, v.Replay(s.Context(), nil))
		require.Equal(s, audit.Stats{Written: 1, Spooled: 5, Replayed: 3, SetAside: 2}, v.Stats())
		require.Zero(s, s.count("SELECT count(*) FROM audit_log WHERE actor <> 'fits'"))
		s.settle(v, 0)
		v.stop()
	}
}
