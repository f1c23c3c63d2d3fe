package mysql

import (
	"errors"

	gomysql "github.com/go-sql-driver/mysql"
)

// blameOption names the option, if the error of a connect is the refusal of one.
func (d *Driver) blameOption(err error, cfg *gomysql.Config) error {
	server, ok := errors.AsType[*gomysql.MySQLError](err)
	if !ok {
		return err
	}
	switch server.Number {
	case 1115, 1253, 1273: // an unknown character set or collation, or two that do not match
		options := d.settings.Source.Options
		return d.settings.BlameOption(err, server.Message, map[string]string{"charset": options.Get("charset"), "collation": options.Get("collation")})
	case 1193, 1227, 1228, 1229, 1238, 1621, // a variable that is unknown, or that this session may not set
		1054, 1064, 1231, 1232, 1298: // a value that is no SQL, or does not suit its variable
		return d.settings.BlameOption(err, server.Message, cfg.Params)
	}
	return err
}
