// Package drivers makes the engine.Driver that a connection string asks for.
package drivers

import (
	"cmp"
	"errors"
	"maps"
	"net/url"

	gomysql "github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/mysql"
	"github.com/standfast-db/standfast/internal/engine/postgres"
)

// Hooks adjust each driver's own config. Either may be nil.
type Hooks struct {
	Pgx   func(*pgx.ConnConfig) error
	MySQL func(*gomysql.Config) error
}

// New checks the settings, and opens no connection.
func New(settings engine.Settings, hooks Hooks) (engine.Driver, error) {
	if settings.Source.Engine == dsn.Postgres {
		return postgres.New(settings, hooks.Pgx)
	}
	return mysql.New(settings, hooks.MySQL)
}

// ForMonitors returns settings with the monitors' own options laid over them. A
// monitor that has its own user or password does not fetch the pool's.
func ForMonitors(settings engine.Settings, options map[string]string) engine.Settings {
	source := *settings.Source
	source.Options = url.Values{}
	maps.Copy(source.Options, settings.Source.Options)
	for key, value := range options {
		switch key {
		case "user":
			source.User, settings.Credentials = value, nil
		case "password":
			source.Password, settings.Credentials = value, nil
		case "dbname", "database":
			source.Database = value
		default:
			source.Options.Set(key, value)
			settings.MonitorOptions = append(settings.MonitorOptions, key)
		}
	}
	settings.Source, settings.Monitor = &source, true
	return settings
}

// Classify says what kind of error either engine has returned.
func Classify(err error) engine.Class {
	return cmp.Or(new(postgres.Driver).Classify(err), new(mysql.Driver).Classify(err), conflictByState(err))
}

// conflictByState recognises a serialization failure or a deadlock that has been given another
// type, as the driver "standfast-pq" does.
func conflictByState(err error) engine.Class {
	var coded interface{ SQLState() string }
	if errors.As(err, &coded) && (coded.SQLState() == "40001" || coded.SQLState() == "40P01") {
		return engine.Conflict
	}
	return engine.Client
}
