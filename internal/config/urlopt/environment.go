package urlopt

import (
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

// Inheritance is what a service and the PG* variables add to a connection string.
// Nothing in them is refused, as pgx would not refuse it.
type Inheritance struct {
	// Driver holds the options that pgx would not find by itself.
	Driver url.Values
	// Settings has a group for each variable or key. A group applies only if the
	// key of its first setting has no value yet.
	Settings [][]Setting
	// Warnings name their variable or key.
	Warnings []string
}

// inherited returns the environment that counts for a string. None does for JDBC.
func inherited(origin dsn.Origin) dsn.Environment {
	if origin.JDBC {
		return nil
	}
	return origin.Environment
}

// Inherit translates the environment with the rules of a string's options. The
// options of source are the [Result.Driver] of that string, and win.
func Inherit(source dsn.Source, origin dsn.Origin) Inheritance {
	all := Inheritance{Driver: url.Values{}}
	// pgx would apply the environment's mode, where pgJDBC tries TLS first.
	if mode, ok := origin.Environment["sslmode"]; ok && origin.JDBC && !source.Options.Has("sslmode") && stricter("prefer", mode.Value) {
		all.Driver.Set("sslmode", "prefer")
	}
	env := inherited(origin)
	for _, name := range slices.Sorted(maps.Keys(env)) {
		if source.Options.Has(name) {
			continue
		}
		o := option{written: env[name].Variable, name: name, value: env[name].Value}
		if o.written == "" {
			o.written = name + " of the service"
		}
		t := translation{Result: &Result{}, engine: dsn.Postgres, driver: all.Driver}
		if err := inheritedRule(name, env[name], source.Hosts)(&t, o); err != nil {
			t.warn("%s is ignored: %v", o.written, err)
		}
		if len(t.Settings) > 0 {
			all.Settings = append(all.Settings, t.Settings)
		}
		for _, warning := range t.Warnings {
			all.Warnings = append(all.Warnings, strings.TrimPrefix(warning, "option "))
		}
	}
	return all
}

// inheritedRule is the rule of the option, unless pgx treats the environment otherwise.
func inheritedRule(name string, from dsn.Inherited, hosts []dsn.Addr) rule {
	inService := from.Variable == ""
	switch {
	case name == "target_session_attrs", name == "connect_timeout":
	case inService && libpqPostgres.has(name) && name != "client_encoding" && name != "fallback_application_name":
		return sentToServer
	case inService, from.Variable == "PGSSLMODE":
		return alreadySo // pgx reads it at each connect
	case name == "hostaddr" && from.Value == hostNames(hosts):
		return alreadySo
	case name == "client_encoding":
		return byValue(cases{"auto": alreadySo, otherwise: encoding})
	case name == "datestyle", name == "geqo":
		return ignore(fmt.Sprintf("pgx does not read it; write %s in the URL", name))
	}
	return ruleFor(dsn.Postgres, name)
}

func sentToServer(t *translation, o option) error {
	t.warn("%s is unknown to pgx, which sends it to the server, where the login fails; remove it from the service", o.written)
	return nil
}

func hostNames(hosts []dsn.Addr) string {
	var names []string
	for _, addr := range hosts {
		names = append(names, addr.Host)
	}
	return strings.Join(names, ",")
}

// asDefault is for a value that sets nothing. If the environment has another, the
// option stays in the string, so that it still wins when the string is read again.
func asDefault(name, value string) rule {
	return func(t *translation, _ option) error {
		if _, ok := inherited(t.origin)[name]; ok && t.pool == nil {
			return t.setDriver(name, value)
		}
		return nil
	}
}
