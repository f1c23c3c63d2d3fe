package alias

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/suggest"
)

// The keys of a file that may also be options of a connection string.
var (
	poolKeys  = slices.DeleteFunc(scalarKeys(reflect.TypeFor[Pool]()), func(key string) bool { return key == "url" })
	aliasKeys = slices.DeleteFunc(scalarKeys(reflect.TypeFor[Alias]()), func(key string) bool { return key == "pool" })
)

// ownKey applies an option that is spelled as a key of the pool at p or of its
// alias, and reports whether name is meant as one.
func (r *report) ownKey(p path, pool *Pool, alias *Alias, name, value string) (bool, error) {
	key := fold(name)
	section, _, dotted := strings.Cut(key, ".")
	switch {
	case slices.Contains(poolKeys, key):
		at, field := p.to(strings.Split(key, ".")...), fieldAt(pool, key)
		err := setOnce(field, key, spellOut(at.last(), strings.TrimSpace(value)))
		if err == nil && value != "" {
			r.noteZero(at, field)
		}
		return true, err
	case slices.Contains(aliasKeys, key) && alias == nil:
		return true, errors.New("it is a key of an alias, not of a pool; move it to aliases.NAME." + key)
	case slices.Contains(aliasKeys, key):
		return true, setOnce(fieldAt(alias, key), key, strings.TrimSpace(value))
	case !dotted:
		return false, nil
	}
	// Other names with a dot are variables of PostgreSQL's extensions and applications.
	if near, ok := suggest.Closest(key, poolKeys); ok {
		return true, fmt.Errorf("unknown key; did you mean %q?", near)
	}
	if section == "monitoring" {
		return true, pool.Monitoring.setOption(name[len("monitoring."):], value)
	}
	siblings := slices.DeleteFunc(slices.Clone(poolKeys), func(key string) bool { return !strings.HasPrefix(key, section+".") })
	if len(siblings) > 0 {
		return true, errors.New("unknown key; use one of " + strings.Join(siblings, ", "))
	}
	return false, nil
}

// setOption adds a driver option, unless it has another value.
func (m *Monitoring) setOption(name, value string) error {
	if have, ok := m.Options[name]; ok && have != value {
		return errGivenTwice("monitoring." + name)
	}
	if m.Options == nil {
		m.Options = map[string]string{}
	}
	m.Options[name] = value
	return nil
}
