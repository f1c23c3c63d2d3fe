package mysql

import (
	"context"
	"fmt"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/standfast-db/standfast/internal/engine/servererr"
)

// groupQuery lists a group as the server itself sees it. A group has at most nine
// members, and LIMIT overrides a session's sql_select_limit. MySQL 5.7 has fewer columns.
const groupQuery = `SELECT member_id = @@server_uuid AS self, m.*
	FROM performance_schema.replication_group_members m LIMIT 9`

// groupRole is a server's part in MySQL's Group Replication.
type groupRole int

const (
	// noGroupRole means that it is in no group, or that the user may not know.
	noGroupRole groupRole = iota
	groupPrimary
	groupSecondary
)

// groupMember fails if the server is in a group, but cut off from its writes. read_only
// does not show that: a primary in a minority leaves it off, and blocks each write.
func (c *Conn) groupMember(ctx context.Context) (groupRole, error) {
	if !c.server.grouped || c.groupDenied != nil {
		return noGroupRole, nil
	}
	members, err := c.queryTable(ctx, groupQuery)
	if number := servererr.MySQLNumber(err); number == errTableDenied || number == errNoTable {
		c.groupDenied = fmt.Errorf("a member that is cut off from its group cannot be recognised "+
			"without SELECT on performance_schema.replication_group_members: %w", err)
		return noGroupRole, nil
	} else if err != nil {
		return noGroupRole, err
	}
	var state, role string
	reachable := 0
	for i := range members.rows {
		if members.value(i, "member_state") != "UNREACHABLE" {
			reachable++
		}
		if members.value(i, "self") == "1" {
			state, role = members.value(i, "member_state"), members.value(i, "member_role")
		}
	}
	switch {
	case state == "", state == "OFFLINE": // Group Replication is not running
		return noGroupRole, nil
	case state != "ONLINE":
		return noGroupRole, memberNotReady("is in the state " + state)
	case 2*reachable <= len(members.rows):
		return noGroupRole, memberNotReady(fmt.Sprintf("reaches only %d of %d members", reachable, len(members.rows)))
	case role == "PRIMARY":
		return groupPrimary, nil
	}
	return groupSecondary, nil
}

// memberNotReady borrows the number of Galera's error, so that the host counts as down.
func memberNotReady(why string) error {
	return &gomysql.MySQLError{Number: errNotSynced.Number, SQLState: errNotSynced.SQLState, Message: "the Group Replication member " + why}
}
