package postgres

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/internal/engine"
)

const (
	nameParam = "application_name"
	// fallbackParam is libpq's. pgx passes it on from a service file, and the server would refuse it.
	fallbackParam = "fallback_application_name"

	// storedNamesQuery lists the roles and databases for which ALTER ROLE or ALTER DATABASE has
	// set a name. NULL stands for all.
	storedNamesQuery = `select r.rolname, d.datname from pg_catalog.pg_db_role_setting s
		left join pg_catalog.pg_roles r on r.oid = s.setrole left join pg_catalog.pg_database d on d.oid = s.setdatabase
		where exists (select from pg_catalog.unnest(s.setconfig) setting where setting like 'application_name=%')`
)

// storedName says which logins get a name from the server. An empty field stands for all.
type storedName struct{ role, database string }

// AskStoredNames is an engine.ExtraQuery that asks until a server has answered. A name in the
// start-up message would override a stored one, so the driver must know of those beforehand.
func (d *Driver) AskStoredNames(ctx context.Context, conn engine.Conn, _ *engine.Answer) error {
	c, ok := conn.(*Conn)
	if !ok || d.storedNames.Load() != nil {
		return nil
	}
	rows, err := c.rows(ctx, storedNamesQuery, 2)
	if err != nil && !unsupported(err) {
		return err
	}
	var stored []storedName
	for _, row := range rows {
		stored = append(stored, storedName{role: row[0], database: row[1]})
	}
	d.storedNames.Store(&stored)
	return nil
}

func (d *Driver) serverHasName(cfg *pgx.ConnConfig) bool {
	stored := d.storedNames.Load()
	return stored != nil && slices.ContainsFunc(*stored, func(s storedName) bool {
		return (s.role == "" || s.role == cfg.User) && (s.database == "" || s.database == cmp.Or(cfg.Database, cfg.User))
	})
}

// namedParams returns the start-up parameters of cfg, with the session's name. It leaves cfg's
// own map alone, which a hook may share between connects.
func (d *Driver) namedParams(ctx context.Context, cfg *pgx.ConnConfig) map[string]string {
	params := map[string]string{}
	maps.Copy(params, cfg.RuntimeParams)
	fallback, _ := takeParam(params, fallbackParam)
	name, given := takeParam(params, nameParam)
	fromOptions, inOptions := nameInOptions(params["options"])
	switch {
	case given:
	case inOptions:
		name = fromOptions
	case fallback != "":
		name = fallback
	case !d.serverHasName(cfg):
		name = engine.ProgramName()
	}
	if engine.IsOnSide(ctx) && !d.namesMonitors(name) {
		name = engine.SideName(name)
		if inOptions { // PgBouncer takes whichever of the two comes last, and pgx sends them in any order
			params["options"] += " -c " + nameParam + "=" + argumentEscaper.Replace(name)
		}
	}
	if name != "" {
		params[nameParam] = name
	}
	return params
}

// namesMonitors reports whether the user has chosen name for the monitors alone.
func (d *Driver) namesMonitors(name string) bool {
	fromOptions, _ := nameInOptions(d.settings.MonitorOption("options"))
	return name != "" && (name == d.settings.MonitorOption(nameParam) || name == fromOptions)
}

// takeParam removes a parameter, whose name the server reads in any letter case.
func takeParam(params map[string]string, name string) (value string, found bool) {
	for _, key := range slices.Sorted(maps.Keys(params)) {
		if strings.EqualFold(key, name) {
			value, found = params[key], true
			delete(params, key)
		}
	}
	return value, found
}

// nameInOptions finds the last of -c application_name=x, -capplication_name=x and --application-name=x.
func nameInOptions(options string) (name string, found bool) {
	for _, argument := range splitArguments(options) {
		key, value, _ := strings.Cut(argument, "=")
		key = strings.TrimPrefix(strings.TrimPrefix(key, "--"), "-c")
		if strings.EqualFold(strings.ReplaceAll(key, "-", "_"), nameParam) {
			name, found = value, true
		}
	}
	return name, found
}

var argumentEscaper = strings.NewReplacer(`\`, `\\`, ` `, `\ `)

// splitArguments splits as the server does: at white space, unless a backslash is before it.
func splitArguments(options string) (arguments []string) {
	var argument []byte
	for i := 0; i < len(options); i++ {
		switch b := options[i]; {
		case b == '\\' && i+1 < len(options):
			i++
			argument = append(argument, options[i])
		case b == ' ' || '\t' <= b && b <= '\r':
			arguments, argument = append(arguments, string(argument)), argument[:0]
		default:
			argument = append(argument, b)
		}
	}
	return append(arguments, string(argument))
}
