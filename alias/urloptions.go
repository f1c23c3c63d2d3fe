package alias

import (
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"strings"

	"github.com/standfast-db/standfast/internal/config/configkey"
	"github.com/standfast-db/standfast/internal/config/urlopt"
	"github.com/standfast-db/standfast/internal/dsn"
)

// moveOptions checks a pool's URL, moves the options that are settings out of
// it, and returns its hosts. The keys of an alias go to alias, and are refused if
// that is nil. A URL that is complete and has no such option keeps its text.
func (r *report) moveOptions(p path, pool *Pool, alias *Alias) []dsn.Addr {
	at := p.to("url")
	if pool.URL = strings.TrimSpace(pool.URL); pool.URL == "" {
		r.add(at, "missing; give a connection string such as postgres://user:password@host/database")
		return nil
	}
	source, origin, err := dsn.Complete(pool.URL)
	if err != nil {
		r.add(at, "%v", err)
		return nil
	}
	r.checkUnexpanded(at, pool.URL, source)

	var faults []string
	note := func(option string, err error) {
		if err != nil {
			faults = append(faults, fmt.Sprintf("option %s: %v", option, err))
		}
	}
	before := source.Options.Encode()
	for _, name := range sortedKeys(source.Options) {
		own, err := r.ownKey(p, pool, alias, name, source.Options.Get(name))
		if own {
			source.Options.Del(name)
		}
		note(name, err)
	}
	others := urlopt.Translate(source.Engine, source.Options, origin)
	source.Options = others.Driver
	for _, s := range others.Settings {
		note(s.Option, r.applySetting(at, pool, s))
	}
	for _, name := range sortedKeys(others.Monitoring) {
		note("monitoring."+name, pool.Monitoring.setOption(name, others.Monitoring.Get(name)))
	}
	for _, warning := range others.Warnings {
		r.warn(at, "%s", warning)
	}
	if faults = append(faults, others.Faults...); len(faults) > 0 {
		r.add(at, "%s", strings.Join(faults, "; "))
	}
	if alias == nil { // FromURL leaves this to Resolve, so that a field that is set after it wins
		r.inherit(at, pool, &source, origin)
	}
	if source.Password != "" && pool.PasswordFile != "" {
		r.add(p.to("password_file"), "the URL has a password too; keep one of the two")
	}
	if origin.Completed || origin.Balancing != "" || r.urlOnly || source.Options.Encode() != before {
		pool.URL = source.URL()
		if origin.JDBC && len(origin.Environment) > 0 {
			pool.URL = "jdbc:" + pool.URL // or the next Resolve would apply the environment
		}
	}
	return source.Hosts
}

func (r *report) applySetting(at path, pool *Pool, s urlopt.Setting) error {
	field := configkey.Field(pool, s.Key)
	if s.Fallback && !field.IsZero() {
		return nil
	}
	if s.Warning != "" {
		r.warn(at, "%s", s.Warning)
	}
	return setOnce(field, s.Key, s.Text)
}

// setOnce reads text into the field of a setting, unless that has another value.
func setOnce(field reflect.Value, setting, text string) error {
	if text = strings.TrimSpace(text); text == "" {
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

// setOption adds a driver option, unless it has another value.
func (m *Monitoring) setOption(name, value string) error {
	if have, ok := m.Options[name]; ok && have != value {
		return errors.New("it is given two different values; keep one")
	}
	if m.Options == nil {
		m.Options = map[string]string{}
	}
	m.Options[name] = value
	return nil
}

var (
	bareVariable   = regexp.MustCompile(`^\$[A-Z_][A-Z0-9_]*$`)
	bracedVariable = regexp.MustCompile(`^\$\{\w+\}$`)
)

// checkUnexpanded warns of a part of text that looks like a variable. It is no
// error, as a password may start with "$".
func (r *report) checkUnexpanded(at path, text string, source dsn.Source) {
	for _, part := range [][2]string{{"user", source.User}, {"password", source.Password}, {"database", source.Database}} {
		name, value := part[0], part[1]
		looksSo := bareVariable.MatchString(value) || r.urlOnly && bracedVariable.MatchString(value)
		if looksSo && strings.Contains(text, value) { // it is not escaped
			r.warn(at, "the %s looks like a variable, but is taken as it is; only ${NAME} in a configuration file is expanded, and %%24 in a URL is a plain $", name)
		}
	}
}
