package servers

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/mysql"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// groupWithTable returns the pairs for a member of MySQL's Group Replication that
// reads its list of members from table.
func groupWithTable(table string) []string {
	return []string{
		"SHOW VARIABLES", variablesWith("('group_replication_group_name', 'shop')"),
		"@@server_uuid", "0",
		"performance_schema.replication_group_members", table,
	}
}

// group is groupWithTable for a member with a role and a state, which sees the others in theirs.
func group(role, state string, others ...string) []string {
	rows := []string{fmt.Sprintf("SELECT 0 AS MEMBER_ID, '%s' AS MEMBER_STATE, '%s' AS MEMBER_ROLE", state, role)}
	for i, other := range others {
		rows = append(rows, fmt.Sprintf("SELECT %d, '%s', ''", i+1, other))
	}
	return groupWithTable("(" + strings.Join(rows, " UNION ALL ") + ")")
}

func TestWritesLeaveAGroupPrimaryInAMinority(t *testing.T) {
	needsMariaDB(t)
	t.Parallel()
	ctx, c := h.Context(t), mariadb.Start(t, testdb.Options{Nodes: 2})
	old := imitate(t, c.Nodes[0], group("PRIMARY", "ONLINE", "ONLINE", "ONLINE")...)
	next := imitate(t, c.Nodes[1], group("SECONDARY", "ONLINE", "ONLINE", "ONLINE")...)
	svc := mariadb.Open(t, h.Config(alias.Pool{URL: c.URLFor(old.Addr, next.Addr), Topology: quick}))
	svc.AwaitHost(old.Addr, pool.HostWriter)
	svc.AwaitHost(next.Addr, pool.HostReader)

	// In a minority a write waits for the group. Here it waits for a lock.
	lock, err := c.Nodes[0].Admin().BeginTx(ctx, nil)
	require.NoError(t, err)
	defer func() { assert.NoError(t, lock.Rollback()) }()
	_, err = lock.ExecContext(ctx, "insert into items values (1)")
	require.NoError(t, err)
	blocked := h.Go(t, func() error { return svc.View("Slow").Insert(ctx, 1) })
	h.Eventually(t, "the write waits", func() bool { return counter(t, c.Nodes[0], "Innodb_row_lock_current_waits") == 1 })

	old.replace(group("PRIMARY", "ONLINE", "UNREACHABLE", "UNREACHABLE")...)
	svc.AwaitHost(old.Addr, pool.HostDown)
	assert.Contains(t, svc.Host(old.Addr).Problem, "reaches only 1 of 3 members")
	next.replace(group("PRIMARY", "ONLINE", "ONLINE")...)
	require.NoError(t, c.Nodes[1].Promote(ctx))

	err = blocked()
	assert.Contains(t, []string{"08007", "08S02"}, h.SQLState(err), "the blocked write is aborted: %v", err)
	require.NoError(t, svc.View("Slow").Insert(ctx, 2))
	assert.Equal(t, 1, h.Count(t, c.Nodes[1]))
}

func TestStatesOfAGroupMember(t *testing.T) {
	needsMariaDB(t)
	t.Parallel()
	ctx, c := h.Context(t), mariadb.Start(t, testdb.Options{})
	admin(t, c.Nodes[0], h.GrantReplicaStatus())
	require.NoError(t, c.Nodes[0].SetReadOnly(ctx, true))
	open := func(pairs []string) engine.Conn { return connect(t, c.URLFor(imitate(t, c.Nodes[0], pairs...).Addr)) }

	for problem, pairs := range map[string][]string{
		"1 of 2":     group("PRIMARY", "ONLINE", "UNREACHABLE"),
		"2 of 4":     group("SECONDARY", "ONLINE", "ONLINE", "UNREACHABLE", "UNREACHABLE"),
		"RECOVERING": group("SECONDARY", "RECOVERING", "ONLINE", "ONLINE"),
		"ERROR":      group("", "ERROR"),
	} {
		_, err := open(pairs).Probe(ctx)
		assert.ErrorContains(t, err, problem)
		assert.Equal(t, engine.Lost, new(mysql.Driver).Classify(err), problem)
	}

	for want, pairs := range map[engine.Source][]string{
		engine.Replicating:    group("SECONDARY", "ONLINE", "RECOVERING", "UNREACHABLE"),
		engine.NotReplicating: group("PRIMARY", "ONLINE"),
		engine.SourceUnknown:  group("", "OFFLINE"),
	} {
		report := probe(t, open(pairs))
		assert.Equal(t, want, report.Source)
		assert.Empty(t, report.Gap)
	}

	denied := probe(t, open(groupWithTable("mysql.global_priv")))
	assert.Contains(t, denied.Gap, "SELECT on performance_schema.replication_group_members")
	assert.Equal(t, engine.SourceUnknown, denied.Source)

	progress, err := open(group("SECONDARY", "ONLINE", "ONLINE")).Progress(ctx, false)
	require.NoError(t, err)
	assert.ErrorContains(t, progress.Err, "max_lag cannot be used with Group Replication")
}
