// Package configkey names the fields of the settings structs as a file does.
package configkey

import (
	"reflect"
	"regexp"
	"strings"
	"sync"
)

// Section lists the keys of a struct. Do not modify it.
type Section struct {
	// Keys are in the order of the fields.
	Keys []string
	// Index holds the number of each key's field.
	Index map[string]int
}

var (
	wordStart = regexp.MustCompile(`([a-z0-9])([A-Z])`)
	sections  sync.Map // of reflect.Type to Section
)

// Name spells MaxConns as max_conns.
func Name(field string) string { return strings.ToLower(wordStart.ReplaceAllString(field, "${1}_$2")) }

// Of returns the keys of a struct: its exported fields that can hold data.
func Of(t reflect.Type) Section {
	if known, ok := sections.Load(t); ok {
		return known.(Section)
	}
	s := Section{Index: map[string]int{}}
	for field := range t.Fields() {
		if kind := field.Type.Kind(); field.IsExported() && kind != reflect.Func && kind != reflect.Interface {
			key := Name(field.Name)
			s.Keys, s.Index[key] = append(s.Keys, key), field.Index[0]
		}
	}
	sections.Store(t, s)
	return s
}

// Scalars lists the keys under t that hold a single value, with dots
// between a section and its keys.
func Scalars(t reflect.Type) []string {
	var keys []string
	s := Of(t)
	for _, key := range s.Keys {
		switch field := t.Field(s.Index[key]).Type; field.Kind() {
		case reflect.Struct:
			for _, inner := range Scalars(field) {
				keys = append(keys, key+"."+inner)
			}
		case reflect.Map, reflect.Slice:
		default:
			keys = append(keys, key)
		}
	}
	return keys
}

// Field returns the field of a settings struct that one of its Scalars names.
func Field[T any](settings *T, dotted string) reflect.Value {
	field := reflect.ValueOf(settings).Elem()
	for key := range strings.SplitSeq(dotted, ".") {
		field = field.Field(Of(field.Type()).Index[key])
	}
	return field
}
