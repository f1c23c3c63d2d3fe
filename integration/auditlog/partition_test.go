package auditlog

import (
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// createPartitioned makes the table with one partition, which ends with 2099.
func (s *site) createPartitioned(key string) {
	s.admin("DROP TABLE IF EXISTS audit_log")
	if s.Engine == dsn.Postgres {
		s.createTable(" PRIMARY KEY", "", "\n)", ", PRIMARY KEY ("+key+")) PARTITION BY RANGE (logged_at)")
		s.admin("CREATE TABLE audit_now PARTITION OF audit_log FOR VALUES FROM (MINVALUE) TO ('2100-01-01')")
	} else {
		s.createTable(" PRIMARY KEY", "", "\n)", ", PRIMARY KEY ("+key+"))",
			"utf8mb4_bin", "utf8mb4_bin PARTITION BY RANGE COLUMNS (logged_at) (PARTITION p VALUES LESS THAN ('2100-01-01'))")
	}
	s.acked = nil
}

func TestAPartitionedTable(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		s.cfg.Audit.Replay = new(false)
		for key, privileges := range map[string]string{"id, logged_at": "INSERT, SELECT (id)", "logged_at, id": "INSERT"} {
			s.createPartitioned(key)
			s.grantOnly(privileges)
			v, e := s.open(), audit.Entry{ID: uuid.NewString(), Time: time.Now()}
			v.writeMany(s.Context(), 20)
			v.write(s.Context(), e)
			v.write(s.Context(), e)
			v.write(ended(), e)
			v.writeMany(ended(), 3)
			require.NoError(s, v.log.Log(ended(), audit.Entry{Time: time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC)}))
			require.NoError(s, v.Replay(s.Context(), nil))
			require.Equal(s, audit.Stats{Written: 22, Spooled: 5, Replayed: 4, SetAside: 1}, v.Stats(), key)
			require.Equal(s, 24, s.count("SELECT count(*) FROM audit_log"))
			v.stop()
		}
	})
}

func TestAPartitionedTableKeepsTheFirstEntryOfAnID(t *testing.T) {
	s := newSite(t, dsn.Postgres, testdb.Options{})
	for _, mode := range []string{"cache_statement", "exec", "simple_protocol"} {
		s.createPartitioned("id, logged_at")
		s.setURL(s.URL() + "?default_query_exec_mode=" + mode)
		v := s.open()
		checkDuplicates(s, v)
		v.stop()
	}
}

func TestATableWithoutAKeyIsNotFilled(t *testing.T) {
	s := newSite(t, dsn.Postgres, testdb.Options{})
	s.createTable(" PRIMARY KEY", "", "\n)", ", added timestamptz DEFAULT now(), PRIMARY KEY (id, added))")
	v := s.open()
	v.write(s.Context(), audit.Entry{})
	require.ErrorContains(s, v.Replay(s.Context(), nil), "give it the primary key (id)")
	s.admin("CREATE UNIQUE INDEX ON audit_log (id)")
	s.settle(v, 0)
}

func TestAClashOnAnotherKeyIsNoDuplicate(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		s.createTable("resource  MEDIUMTEXT", "resource varchar(9)")
		s.admin("CREATE UNIQUE INDEX once ON audit_log (resource)")
		s.grantOnly("INSERT")
		s.cfg.Audit.Replay = new(false)
		v := s.open()
		id := v.write(s.Context(), audit.Entry{Resource: "taken"})
		require.NoError(s, v.log.Log(s.Context(), audit.Entry{ID: id, Resource: "taken"}))
		require.NoError(s, v.log.Log(s.Context(), audit.Entry{Resource: "taken"}))
		v.write(ended(), audit.Entry{Resource: "free"})
		require.NoError(s, v.Replay(s.Context(), nil))
		require.Equal(s, audit.Stats{Written: 2, Spooled: 2, Replayed: 1, SetAside: 1}, v.Stats())
		s.settle(v, 0)
	})
}
