package commits

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/gtid"
)

func TestWhereACommitMayBeSettled(t *testing.T) {
	db1, db2 := dsn.Addr{Host: "db1"}, dsn.Addr{Host: "db2"}
	postgres := func(boot, database string, hosts ...dsn.Addr) location {
		return location{engine.Report{Writer: true, BootID: boot, DatabaseID: database}, hosts}
	}
	// mysql leaves the GTIDs out for "off".
	// All have one host name, as pods in different namespaces do.
	mysql := func(server, id, gtids string, source engine.Source) location {
		report := engine.Report{Writer: true, BootID: server, ServerID: "1@mysql-0:3306", Origin: id, Source: source}
		if gtids != "off" {
			var err error
			report.GTIDs, err = gtid.Parse(gtids)
			require.NoError(t, err)
		}
		return location{report, []dsn.Addr{db1}}
	}
	const unknown = engine.SourceUnknown
	primary, source := postgres("a", "7/1", db1), mysql("a", "1", "0-9-3,0-1-20", unknown)
	readOnly := mysql("b", "2", "0-1-20", engine.Replicating)
	readOnly.server.Writer = false

	for name, c := range map[string]struct {
		was, now location
		want     error
	}{
		"a promoted standby":                  {primary, postgres("b", "7/1", db1), nil},
		"one that a reload has added":         {primary, postgres("b", "7/1", db2, db1), nil},
		"the same server under another name":  {primary, postgres("a", "7/1", db2), nil},
		"a copy on the same server":           {primary, postgres("a", "7/2", db1), errOtherDatabase},
		"a subscriber":                        {primary, postgres("b", "8/1", db1), errOtherDatabase},
		"a backup, after a reload":            {primary, postgres("b", "7/1", db2), errOtherDatabase},
		"a promoted replica that lagged":      {source, mysql("b", "2", "0-1-15", engine.NotReplicating), nil},
		"one that has nothing of the last":    {source, mysql("b", "2", "0-9-3", unknown), nil},
		"one of a source that was still new":  {mysql("a", "1", "", unknown), mysql("b", "2", "0-1-5", unknown), nil},
		"one without GTIDs":                   {source, mysql("b", "2", "off", unknown), nil},
		"one of a source without GTIDs":       {mysql("a", "1", "off", unknown), mysql("b", "2", "0-2-4", unknown), nil},
		"the same disk on another machine":    {source, mysql("b", "1", "0-9-3,0-1-25", unknown), nil},
		"the same disk, which has a source":   {source, mysql("b", "1", "0-9-3,0-1-25", engine.Replicating), nil},
		"a replica before its promotion":      {source, readOnly, ErrNotYet},
		"a writable replica":                  {source, mysql("b", "2", "0-1-20", engine.Replicating), errOtherDatabase},
		"a dump":                              {source, mysql("b", "2", "0-2-4", unknown), errOtherDatabase},
		"a dump on a server with the same id": {source, mysql("b", "1", "0-1-4", unknown), errOtherDatabase},
	} {
		assert.ErrorIs(t, checkSuccessor(c.was, c.now), c.want, name)
	}
}
