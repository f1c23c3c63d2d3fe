package mysql

import (
	"cmp"
	"context"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/gtid"
)

const (
	roleQuery = `SELECT @@global.read_only AS read_only, @@innodb_read_only AS innodb_read_only,
		@@server_id AS server_id, @@hostname AS hostname, @@port AS port, CONNECTION_ID() AS connection_id, CURRENT_USER() AS account`
	// A MariaDB replica that does not log what it applies has it only in gtid_slave_pos.
	mariaDBColumns = `, @@global.gtid_binlog_state AS logged, @@global.gtid_slave_pos AS applied`
	mySQLColumns   = `, @@server_uuid AS uuid, @@global.gtid_executed AS logged`
)

// role is the one row that roleQuery returns.
type role table

func (r role) column(name string) string { return table(r).value(0, name) }

func (r role) off(name string) bool { return isOff(r.column(name)) }

// isOff reads a switch. read_only is a number, but an enum from MariaDB 12 on.
func isOff(value string) bool { return value == "0" || value == "OFF" }

func (r role) serverID() string {
	return r.column("server_id") + "@" + r.column("hostname") + ":" + r.column("port")
}

// queryRole runs roleQuery with more columns. LIMIT overrides a session's sql_select_limit.
func (c *Conn) queryRole(ctx context.Context, columns string) (role, error) {
	t, err := c.queryTable(ctx, roleQuery+c.server.gtidColumns+columns+" LIMIT 1")
	return role(t), err
}

// Probe implements engine.Conn.
func (c *Conn) Probe(ctx context.Context) (engine.Report, error) {
	if c.server.galera {
		if err := c.galeraReady(ctx); err != nil {
			return engine.Report{}, err
		}
	}
	member, err := c.groupMember(ctx)
	if err != nil {
		return engine.Report{}, err
	}
	r, err := c.queryRoleAndBoot(ctx)
	if err != nil {
		return engine.Report{}, err
	}
	report := engine.Report{
		Writer: r.off("read_only") && r.off("innodb_read_only"), Origin: cmp.Or(r.column("uuid"), r.column("server_id")),
		ServerID: r.serverID(), BootID: c.boot.id(), Peer: c.server.galera,
	}
	c.user = r.column("account")
	if c.boot.noUUIDShort == nil { // or a restart, after which the numbers begin again, could not be seen
		c.sessionID = c.greeting.confirms(r.column("connection_id"))
	}
	var gtidErr error
	if c.server.gtidColumns != "" {
		report.GTIDs, gtidErr = gtid.Parse(r.column("logged") + "," + r.column("applied"))
	}
	if gap := cmp.Or(gtidErr, c.boot.noUUIDShort, c.groupDenied); gap != nil {
		report.Gap = gap.Error()
	}
	switch {
	case !c.driver.settings.Monitor:
	case report.Writer:
		report.Source, err = c.WriterSource(ctx)
	case member == groupSecondary:
		report.Source = engine.Replicating
	case c.server.grouped && member != groupPrimary: // it may have left its group
	case !r.off("innodb_read_only"): // an Aurora reader follows through its storage, which no status shows
	default:
		report.Source, err = c.readOnlySource(ctx)
	}
	return report, err
}
