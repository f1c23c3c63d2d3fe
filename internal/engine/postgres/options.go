package postgres

import (
	"errors"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// blameOption names the option, if the error of a connect is the refusal of one.
func (d *Driver) blameOption(err error, params map[string]string) error {
	if server, ok := errors.AsType[*pgconn.PgError](err); ok && refusesOption(server) {
		return d.settings.BlameOption(err, server.Message, params)
	}
	return err
}

func refusesOption(server *pgconn.PgError) bool {
	switch server.Code {
	case "42704", "42602", "42601", "22023", "55P02": // an unknown or bad name, a bad value, a fixed parameter
		return true
	case "42501": // no privilege, which may also be for the database
		return strings.HasPrefix(server.Routine, "set_config")
	}
	return strings.Contains(server.Message, "unsupported startup parameter") // PgBouncer
}
