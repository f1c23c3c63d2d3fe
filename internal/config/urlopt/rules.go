package urlopt

import (
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

// rule says what becomes of an option. An error refuses it.
type rule func(*translation, option) error

func fold(text string) string { return strings.ToLower(strings.TrimSpace(text)) }

// pass hands the option to the driver as it is.
func pass(t *translation, o option) error { return t.setDriver(o.name, o.value) }

// alreadySo is for an option that asks for what happens here anyway.
func alreadySo(*translation, option) error { return nil }

func ignore(reason string) rule {
	return func(t *translation, o option) error {
		t.warn("option %s is ignored: %s", o.written, reason)
		return nil
	}
}

func refuse(reason string) rule {
	return func(*translation, option) error { return errors.New(reason) }
}

// rename hands the value to the driver under the driver's name for it.
func rename(name string) rule {
	return func(t *translation, o option) error { return t.setDriver(name, o.value) }
}

// driverOption gives an option of the driver a fixed value.
func driverOption(name, value string) rule {
	return func(t *translation, _ option) error { return t.setDriver(name, value) }
}

// renameSwitch is rename for true or false, of which the driver knows fewer spellings.
func renameSwitch(name string) rule {
	return onOff(driverOption(name, "true"), driverOption(name, "false"))
}

// setting moves the value to a key of the pool. A bare number gets the unit, which may be empty.
func setting(key, unit string) rule {
	return func(t *translation, o option) error {
		text := strings.TrimSpace(o.value)
		if _, err := strconv.ParseFloat(text, 64); err == nil {
			text += unit
		}
		t.set(o, Setting{Key: key, Text: text})
		return nil
	}
}

// limit is setting for a number whose 0 means "none" to its own client, and the default here.
func limit(key, unit string) rule {
	return func(t *translation, o option) error {
		if n, err := strconv.ParseFloat(strings.TrimSpace(o.value), 64); err == nil && n == 0 {
			t.warn("option %s is 0, which here means the default of %s; give a value above 0", o.written, key)
			return nil
		}
		return setting(key, unit)(t, o)
	}
}

// fixed gives a key of the pool a fixed value.
func fixed(key, text string) rule {
	return func(t *translation, o option) error {
		t.set(o, Setting{Key: key, Text: text})
		return nil
	}
}

// fallback is setting for a key that another option may give more exactly.
func fallback(key string) rule {
	return func(t *translation, o option) error {
		t.set(o, Setting{Key: key, Text: o.value, Fallback: true})
		return nil
	}
}

func both(first, second rule) rule {
	return func(t *translation, o option) error { return errors.Join(first(t, o), second(t, o)) }
}

func byEngine(postgres, mysql rule) rule {
	return func(t *translation, o option) error {
		if t.engine == dsn.Postgres {
			return postgres(t, o)
		}
		return mysql(t, o)
	}
}

// cases holds a rule for each group of values, which have "|" between them.
type cases map[string]rule

const (
	on        = "true|yes|on|1"
	off       = "false|no|off|0"
	otherwise = "*"
)

// byValue picks a rule by the option's value, in any letter case.
func byValue(c cases) rule {
	return func(t *translation, o option) error {
		var known []string
		for _, values := range slices.Sorted(maps.Keys(c)) {
			for value := range strings.SplitSeq(values, "|") {
				if strings.EqualFold(value, strings.TrimSpace(o.value)) {
					return c[values](t, o)
				}
				if value != "" {
					known = append(known, value)
				}
			}
		}
		if r, ok := c[otherwise]; ok {
			return r(t, o)
		}
		return errors.New("unknown value; use one of " + strings.Join(known, ", "))
	}
}

func onOff(ifOn, ifOff rule) rule { return byValue(cases{on: ifOn, off: ifOff}) }

func isOn(value string) bool { return slices.Contains(strings.Split(on, "|"), fold(value)) }

// The rules that several ecosystems share.
var (
	anyHost          = asDefault("target_session_attrs", "any")
	toWriter         = fixed("failover.mode", "strict-writer")
	toReader         = fixed("failover.mode", "strict-reader")
	toReaderOrWriter = fixed("failover.mode", "reader-or-writer")

	ignoreKeepAlive  = ignore("TCP keep-alive is always on")
	ignoreSocket     = ignore("the sockets have Go's settings; pool.WithDialer can change them")
	ignoreCallLimit  = ignore("contexts and EFM bound each call, and connect_timeout each probe")
	ignoreReconnect  = ignore("the pool reconnects and fails over by itself")
	ignoreBalancing  = ignore(whoBalances)
	ignoreJava       = ignore("it concerns only the Java driver")
	ignoreStatements = ignore("prepared statements are cached here by the Go driver, or by statement_cache")
	ignoreUpkeep     = ignore("the pool checks and replaces its connections by itself")

	refuseDialer   = refuse("it would change how the server is reached; remove it, and use pool.WithDialer")
	refuseKeyStore = refuse("key stores cannot be read; give PEM files as sslrootcert, sslcert and sslkey")
	refuseTLS      = refuse("a connection string cannot set this part of TLS here; remove it, and set it with pool.WithPgxConfig or pool.WithMySQLConfig")
	refuseLogin    = refuse("this way to log in, or limit on it, does not exist in the Go driver; remove it, or use pool.WithCredentials")

	// encoding is for clients that convert their strings to the encoding that is named.
	encoding = byValue(cases{
		"utf8|utf-8|utf8mb4|unicode": alreadySo,
		otherwise:                    ignore("Go's strings are UTF-8, and the server converts them"),
	})
)

// unnamedStatements suits a pooler in transaction mode: pgx then prepares no statement by name.
func unnamedStatements(t *translation, _ option) error {
	t.fallbacks.Set("default_query_exec_mode", "cache_describe")
	return nil
}

const whoBalances = "the mode and failover.reader_strategy choose the host"
