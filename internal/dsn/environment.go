package dsn

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/jackc/pgservicefile"
)

// Environment holds values for libpq's options, by the option's name. It has no
// passwords and no fields of a [Source].
type Environment map[string]Inherited

// Inherited is a value that applies unless the connection string gives one.
type Inherited struct {
	Value string
	// Variable names the variable that holds it. It is empty for a key of the service.
	Variable string
}

// variables maps libpq's variables to their options. It leaves out those that need
// nothing of the pool, because pgx reads them and acts on them by itself.
var variables = map[string]string{
	"PGTARGETSESSIONATTRS":    "target_session_attrs",
	"PGCONNECT_TIMEOUT":       "connect_timeout",
	"PGSSLMODE":               "sslmode",
	"PGHOSTADDR":              "hostaddr",
	"PGLOADBALANCEHOSTS":      "load_balance_hosts",
	"PGSSLCOMPRESSION":        "sslcompression",
	"PGSSLCRL":                "sslcrl",
	"PGSSLCRLDIR":             "sslcrldir",
	"PGSSLMINPROTOCOLVERSION": "ssl_min_protocol_version",
	"PGSSLMAXPROTOCOLVERSION": "ssl_max_protocol_version",
	"PGREQUIREPEER":           "requirepeer",
	"PGGSSENCMODE":            "gssencmode",
	"PGGSSLIB":                "gsslib",
	"PGGSSDELEGATION":         "gssdelegation",
	"PGKRBSRVNAME":            "krbsrvname",
	"PGCLIENTENCODING":        "client_encoding",
	"PGDATESTYLE":             "datestyle",
	"PGGEQO":                  "geqo",
}

// environment reads the variables, and lets the keys of a service win over them.
func environment(service map[string]string) Environment {
	env := Environment{}
	if strings.HasPrefix(os.Getenv("PGREQUIRESSL"), "1") { // the old form of PGSSLMODE, which wins
		env["sslmode"] = Inherited{"require", "PGREQUIRESSL"}
	}
	for variable, option := range variables {
		if value := os.Getenv(variable); value != "" {
			env[option] = Inherited{value, variable}
		}
	}
	for option, value := range service {
		if fields[option] == "" && !Secret(option) {
			env[option] = Inherited{Value: value}
		}
	}
	return env
}

// service returns the keys of the service that is named, or nil if none is.
func (d *draft) service() (map[string]string, error) {
	name := cmp.Or(d.options.Get("service"), os.Getenv("PGSERVICE"))
	if name == "" {
		return nil, nil
	}
	path := cmp.Or(d.options.Get("servicefile"), os.Getenv("PGSERVICEFILE"), defaultServiceFile(runtime.GOOS))
	file, err := pgservicefile.ReadServicefile(path)
	if pathErr, ok := errors.AsType[*os.PathError](err); ok {
		err = pathErr.Err // the path may be part of a password
	}
	if err != nil {
		return nil, fmt.Errorf("a service is named, but its file (servicefile, PGSERVICEFILE or ~/.pg_service.conf) cannot be read: %w", err)
	}
	service, err := file.GetService(name)
	if err != nil {
		return nil, errors.New("the service file has no section for the service that is named by service or PGSERVICE")
	}
	return service.Settings, nil
}

// defaultServiceFile returns the file that pgx reads on a system, so that both see the same service.
func defaultServiceFile(system string) string {
	const name = ".pg_service.conf"
	if appData := os.Getenv("APPDATA"); system == "windows" && appData != "" {
		path := filepath.Join(appData, "postgresql", name)
		if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
			return path
		}
	}
	home, _ := os.UserHomeDir() // without one, the file is not found
	return filepath.Join(home, name)
}
