package alias

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
)

// urlOption is an option of a connection string that is a setting of the pool.
type urlOption struct {
	name    string
	setting string     // its keys under the pool, with dots
	engine  dsn.Engine // empty for both
	// convert rewrites the value as a file would have it, or as "" for unset.
	// It is nil where the two are the same.
	convert func(string) (string, error)
	// also, if not nil, sets what else the value implies.
	also func(pool *Pool, value string)
}

var urlOptions = []urlOption{
	{name: "pool_min_conns", setting: "min_conns"},
	{name: "pool_max_conns", setting: "max_conns"},
	{name: "pool_max_conn_lifetime", setting: "max_lifetime"},
	{name: "pool_max_conn_idle_time", setting: "idle_timeout"},
	{name: "connect_timeout", setting: "connect_timeout"}, // its unit depends on the spelling
	{name: "connection_limit", setting: "max_conns"},
	{name: "timeout", setting: "connect_timeout", engine: dsn.MySQL},
	{name: "target_session_attrs", setting: "failover.mode", convert: sessionMode, also: allowReadOnlyPrimary},
}

// inUnit gives a bare number its unit.
func inUnit(unit string) func(string) (string, error) {
	return func(value string) (string, error) {
		if _, err := strconv.ParseFloat(value, 64); err == nil {
			value += unit
		}
		return value, nil
	}
}

func sessionMode(value string) (string, error) {
	switch fold(value) {
	case "read-write", "primary":
		return string(failover.StrictWriter), nil
	case "read-only", "standby":
		return string(failover.StrictReader), nil
	case "prefer-standby":
		return string(failover.ReaderOrWriter), nil
	case "any", "":
		return "", nil
	}
	return "", errors.New("unknown value; use one of any, read-write, primary, read-only, standby, prefer-standby")
}

// allowReadOnlyPrimary follows libpq, where primary differs from read-write in just this.
func allowReadOnlyPrimary(pool *Pool, value string) {
	if fold(value) == "primary" {
		pool.Failover.ReadOnlyPrimary = true
	}
}

// optionKey gives the same text for failoverMode and failover_mode.
func optionKey(name string) string { return strings.ReplaceAll(fold(name), "_", "") }

func errGivenTwice(setting string) error {
	return fmt.Errorf("%s is given two different values; keep one", setting)
}

// moveOptions checks a pool's URL, moves the options that are settings out of
// it, and returns its hosts. A URL that has no such option keeps its text.
// The keys of an alias go to alias, and are refused if that is nil.
func (r *report) moveOptions(p path, pool *Pool, alias *Alias) []dsn.Addr {
	at := p.to("url")
	if pool.URL = strings.TrimSpace(pool.URL); pool.URL == "" {
		r.add(at, "missing; give a connection string such as postgres://user:password@host/database")
		return nil
	}
	source, err := dsn.Parse(pool.URL)
	if err != nil {
		r.add(at, "%v", err)
		return nil
	}
	var faults, plugins []string
	before := source.Options.Encode()
	for _, name := range sortedKeys(source.Options) {
		value := source.Options.Get(name)
		list, known, err := r.wrapperOption(at, pool, source.Engine, name, value)
		if list != nil {
			if plugins != nil && !slices.Equal(plugins, list) {
				err = errGivenTwice("the list of plugins")
			}
			plugins = list
		}
		if option, ok := findOption(source.Engine, name); ok {
			known, err = true, option.apply(pool, value)
			if option.also != nil {
				option.also(pool, value)
			}
			if option.zeroIsDefault(value) {
				r.warn(at, "option %s is 0, which here means the default of %s; give a value above 0", name, option.setting)
			}
		}
		if !known {
			known, err = r.ownKey(p, pool, alias, name, value)
		}
		if err != nil {
			faults = append(faults, fmt.Sprintf("option %s: %v", name, err))
		}
		if known {
			source.Options.Del(name)
		}
	}
	if err := renameJDBC(source.Engine, source.Options); err != nil {
		faults = append(faults, err.Error())
	}
	if source.Password != "" && pool.PasswordFile != "" {
		r.add(p.to("password_file"), "the URL has a password too; keep one of the two")
	}
	if plugins != nil {
		r.applyPlugins(at, pool, plugins)
	}
	if source.Options.Encode() != before {
		pool.URL = source.URL()
	}
	if len(faults) > 0 {
		r.add(at, "%s", strings.Join(faults, "; "))
	}
	return source.Hosts
}

func findOption(engine dsn.Engine, name string) (urlOption, bool) {
	for _, option := range slices.Concat(urlOptions, wrapperOptions) {
		if optionKey(name) == optionKey(option.name) && (option.engine == "" || option.engine == engine) {
			if option.name == "connect_timeout" {
				option.convert = connectTimeoutUnit(engine, name)
			}
			return option, true
		}
	}
	return urlOption{}, false
}

// zeroIsDefault reports whether value is a zero time or count that means "none"
// in the AWS wrappers, but "use the default" here.
func (o urlOption) zeroIsDefault(value string) bool {
	n, err := strconv.ParseFloat(strings.TrimSpace(value), 64)
	if err != nil || n != 0 {
		return false
	}
	canHoldZero := fieldAt(&Pool{}, o.setting).Kind() == reflect.Pointer
	inSubsection := strings.Contains(o.setting, ".")
	return inSubsection && !canHoldZero
}

func (o urlOption) apply(pool *Pool, text string) (err error) {
	if text = strings.TrimSpace(text); o.convert != nil {
		if text, err = o.convert(text); err != nil {
			return err
		}
	}
	return setOnce(fieldAt(pool, o.setting), o.setting, text)
}

// setOnce reads text into the field of a setting, unless that has another value.
func setOnce(field reflect.Value, setting, text string) error {
	if text == "" {
		return nil
	}
	value := reflect.New(field.Type()).Elem()
	if err := setScalar(value, text); err != nil {
		return err
	}
	var check report
	if walk("", value, check.checkValue); len(check.problems) > 0 {
		return check.err()
	}
	switch have, want := reflect.Indirect(field), reflect.Indirect(value); {
	case field.IsZero():
		field.Set(value)
	case !value.IsZero() && !have.Equal(want):
		return fmt.Errorf("it sets %s to %v, but that is also given as %v; keep one", setting, want, have)
	}
	return nil
}
