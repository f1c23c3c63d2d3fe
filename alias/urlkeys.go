package alias

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/config/configkey"
	"github.com/standfast-db/standfast/internal/phrase"
)

// The keys of a file that may also be options of a connection string.
var (
	poolKeys  = slices.DeleteFunc(configkey.Scalars(reflect.TypeFor[Pool]()), func(key string) bool { return key == "url" })
	aliasKeys = slices.DeleteFunc(configkey.Scalars(reflect.TypeFor[Alias]()), func(key string) bool { return key == "pool" })
)

// ownKey applies an option that is spelled as a key of the pool at p or of its
// alias, and reports whether name is meant as one.
func (r *report) ownKey(p path, pool *Pool, alias *Alias, name, value string) (bool, error) {
	key := fold(name)
	if slices.Contains(poolKeys, key+".enabled") {
		key += ".enabled"
	}
	switch {
	case key == "connect_timeout":
		return false, nil // it is libpq's too, where a bare number counts seconds
	case slices.Contains(poolKeys, key):
		at, field := p.to(strings.Split(key, ".")...), configkey.Field(pool, key)
		err := setOnce(field, key, spellOut(at.last(), value))
		if err == nil && value != "" {
			r.noteZero(at, field)
		}
		return true, err
	case slices.Contains(aliasKeys, key) && alias == nil:
		return true, errors.New("it is a key of an alias, not of a pool; move it to aliases.NAME." + key)
	case slices.Contains(aliasKeys, key):
		return true, setOnce(configkey.Field(alias, key), key, value)
	}
	err := misspeltKey(key)
	return err != nil, err
}

// misspeltKey returns an error for a name with a dot that is meant as a key of the
// pool. Other such names are variables of PostgreSQL's extensions and applications.
func misspeltKey(key string) error {
	section, _, dotted := strings.Cut(key, ".")
	if !dotted {
		return nil
	}
	sections := map[string][]string{}
	for _, known := range poolKeys {
		if name, _, ok := strings.Cut(known, "."); ok {
			sections[name] = append(sections[name], known)
		}
	}
	meant, _ := phrase.Closest(section, sortedKeys(sections))
	if near, ok := phrase.Closest(key, sections[meant]); ok {
		return fmt.Errorf("unknown key; did you mean %q?", near)
	}
	if keys := sections[section]; keys != nil && section != "monitoring" { // which takes any option of the driver
		return errors.New("unknown key; use one of " + strings.Join(keys, ", "))
	}
	return nil
}
