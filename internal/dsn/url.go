package dsn

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/phrase"
)

var schemes = map[string]Engine{
	"postgres": Postgres, "postgresql": Postgres, "pgsql": Postgres, "postgis": Postgres, "pgx": Postgres, "pgx5": Postgres,
	"mysql": MySQL, "mariadb": MySQL, "mysql2": MySQL, "trilogy": MySQL,
}

// engineOf returns "" for an unknown scheme. It skips the name of a driver, as in
// SQLAlchemy's postgresql+psycopg, but not what asks for TLS or for a DNS look-up.
func engineOf(scheme string) Engine {
	name, driver, _ := strings.Cut(strings.ToLower(scheme), "+")
	if driver == "srv" || driver == "ssl" || driver == "tls" {
		return ""
	}
	return schemes[name]
}

var errStrayAt = errors.New(`an "@" after a "/" or "?" leaves it unclear where the password ends; ` +
	`write "/" as %2F and "?" as %3F in a password, and "@" as %40 after the host, or use ${VAR}, which is escaped for you`)

// readURL does not use net/url, which takes neither several hosts nor a
// socket, and quotes the password in its errors.
func (d *draft) readURL(s string) error {
	scheme, rest, _ := strings.Cut(s, "://")
	if err := d.readScheme(strings.ToLower(scheme)); err != nil {
		return err
	}
	if d.engine == MySQL && (strings.Contains(rest, "@tcp(") || strings.Contains(rest, "@unix(")) {
		return errors.New("the string mixes two forms; remove the scheme, or write the host without tcp(...) or unix(...)")
	}
	front, query, _ := strings.Cut(rest, "?")
	authority, database, _ := strings.Cut(front, "/")
	if strings.Contains(database, "@") || strings.Contains(front, ":") && hasStrayAt(query) {
		return errStrayAt
	}
	if strings.Contains(database, "#") || strings.Contains(query, "#") {
		return errors.New(`a "#" after the host may be text or a comment; write it as %23, or remove it`)
	}
	login, hosts := "", authority
	if at := strings.LastIndexByte(authority, '@'); at >= 0 {
		login, hosts = authority[:at], authority[at+1:]
	}
	user, password, _ := strings.Cut(login, ":")
	err := cmp.Or(
		d.setEscaped("user", user),
		d.setEscaped("password", password),
		d.readHosts(hosts, escapedHost),
		d.setEscaped("dbname", database),
		d.readQuery(query),
	)
	if d.isLibpq() {
		d.overrideAddress()
	}
	return err
}

// The words that JDBC's drivers take after the engine, as in jdbc:mysql:aws://.
var (
	// failoverModes ask for what the pool does in any case.
	failoverModes = []string{"aws", "aurora", "sequential"}
	// balancingModes also spread calls over the hosts. To MariaDB's connector, "failover" is one.
	balancingModes = []string{"loadbalance", "load-balance", "load-balance-read", "replication", "failover"}
)

func (d *draft) readScheme(scheme string) error {
	if scheme, d.origin.JDBC = strings.CutPrefix(scheme, "jdbc:"); d.origin.JDBC {
		scheme = strings.TrimPrefix(scheme, "aws-wrapper:")
		if name, mode, _ := strings.Cut(scheme, ":"); slices.Contains(balancingModes, mode) {
			scheme, d.origin.Balancing = name, mode
		} else if slices.Contains(failoverModes, mode) {
			scheme = name
		}
	}
	d.origin.Scheme = scheme
	if d.engine = engineOf(scheme); d.engine != "" {
		return nil
	}
	hint := "start with postgres://, postgresql://, mysql:// or mariadb://"
	if near, ok := phrase.Closest(scheme, slices.Collect(maps.Keys(schemes))); ok {
		hint = "did you mean " + near + "://?"
	}
	return errors.New("the URL's scheme is unknown; " + hint)
}

// hasStrayAt reports whether a query has an "@" that may be the end of a password
// with a "?" in it. Only credentials are expected to hold one.
func hasStrayAt(query string) bool {
	for pair := range strings.SplitSeq(query, "&") {
		key, value, _ := strings.Cut(pair, "=")
		credential := strings.EqualFold(key, "user") || Secret(key)
		if strings.Contains(key, "@") || strings.Contains(value, "@") && !credential {
			return true
		}
	}
	return false
}

func (d *draft) setEscaped(field, escaped string) error {
	value, err := url.PathUnescape(escaped)
	if err != nil {
		return fmt.Errorf(`the %s has a "%%" that starts no escape; write it as %%25`, field)
	}
	return d.set(field, value)
}

var optionName = regexp.MustCompile(`^[\w@.-]+$`)

func (d *draft) readQuery(query string) error {
	for i, pair := range strings.Split(query, "&") {
		if pair == "" {
			continue
		}
		rawKey, rawValue, paired := strings.Cut(pair, "=")
		key, err := url.QueryUnescape(rawKey)
		if key = strings.TrimSpace(key); err != nil || !paired || !optionName.MatchString(key) {
			return fmt.Errorf(`option %d is not name=value; write an "&" inside a value as %%26`, i+1)
		}
		if Secret(key) && strings.Contains(rawValue, "+") {
			return fmt.Errorf(`option %d is a password with a "+", which may be a plus or a space; write %%2B or %%20`, i+1)
		}
		value, err := url.PathUnescape(d.plusToSpace(key, rawValue))
		if err != nil {
			return fmt.Errorf(`option %d has a "%%" that starts no escape; write it as %%25`, i+1)
		}
		if err := d.set(key, value); err != nil {
			return err
		}
	}
	return nil
}

// spacePlus matches a "+" among the arguments of options that is no offset, as in GMT+5.
var spacePlus = regexp.MustCompile(`\w\w\+\d|\+`)

// plusToSpace replaces each "+" that stands for a space in an option's value. For
// JDBC and the MySQL driver all do. For libpq none does, but programs that build a
// URL write spaces so, and in some places a plus could only be an error.
func (d *draft) plusToSpace(key, value string) string {
	switch key = strings.ToLower(key); {
	case key == "timezone" && d.engine == Postgres:
		return value
	case d.origin.JDBC || d.engine == MySQL || strings.HasSuffix(key, "_isolation"):
		return strings.ReplaceAll(value, "+", " ")
	case key == "options":
		return spacePlus.ReplaceAllStringFunc(value, func(match string) string {
			if match == "+" {
				return " "
			}
			return match
		})
	}
	return listPlus.Replace(value)
}

var listPlus = strings.NewReplacer(",+", ", ", "%2C+", ", ", "%2c+", ", ")

// escape makes s safe in any part of a URL.
func escape(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") }
