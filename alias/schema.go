package alias

import (
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/topology"
)

// The structs are the schema. An exported field of a settings struct is a key,
// and is read, copied and checked for its sign with no code of its own. Only a
// type with a fixed set of values needs a line here.
var choices = map[reflect.Type][]string{
	reflect.TypeFor[failover.Mode]():     texts(failover.StrictWriter, failover.ReaderOrWriter, failover.StrictReader),
	reflect.TypeFor[failover.Strategy](): texts(failover.FaultMonitoring, failover.Random, failover.RoundRobin, failover.WeightedRandom, failover.LeastConnections, failover.FastestResponse),
	reflect.TypeFor[topology.Dialect]():  texts(topology.Auto, topology.Static, topology.Aurora, topology.MultiAZ),
}

var durationType = reflect.TypeFor[time.Duration]()

func texts[T ~string](values ...T) []string {
	out := make([]string, len(values))
	for i, value := range values {
		out[i] = string(value)
	}
	return out
}

// fold gives the same text for all the ways to write one name.
func fold(name string) string { return strings.ToLower(strings.TrimSpace(name)) }

func sortedKeys[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }

// schema lists the keys of a struct.
type schema struct {
	keys  []string // in the order of the fields
	index map[string]int
}

var (
	wordStart = regexp.MustCompile(`([a-z0-9])([A-Z])`)
	schemas   sync.Map // of reflect.Type to schema
)

func schemaOf(t reflect.Type) schema {
	if known, ok := schemas.Load(t); ok {
		return known.(schema)
	}
	s := schema{index: map[string]int{}}
	for field := range t.Fields() {
		if kind := field.Type.Kind(); field.IsExported() && kind != reflect.Func && kind != reflect.Interface {
			key := strings.ToLower(wordStart.ReplaceAllString(field.Name, "${1}_$2"))
			s.keys, s.index[key] = append(s.keys, key), field.Index[0]
		}
	}
	schemas.Store(t, s)
	return s
}

// walk calls visit for each single value under v, which must be settable. On
// the way it replaces each map, slice and pointer by a copy, so that neither
// visit nor the caller can change what v used to share.
func walk(p path, v reflect.Value, visit func(path, reflect.Value)) {
	switch kind := v.Kind(); {
	case kind == reflect.Struct:
		s := schemaOf(v.Type())
		for _, key := range s.keys {
			walk(p.to(key), v.Field(s.index[key]), visit)
		}
	case kind != reflect.Pointer && kind != reflect.Slice && kind != reflect.Map:
		visit(p, v)
	case v.IsNil():
	case kind == reflect.Pointer:
		v.Set(settable(v.Elem()).Addr())
		walk(p, v.Elem(), visit)
	case kind == reflect.Slice:
		v.Set(reflect.AppendSlice(reflect.MakeSlice(v.Type(), 0, v.Len()), v))
		for i := range v.Len() {
			walk(p.to(strconv.Itoa(i)), v.Index(i), visit)
		}
	default:
		fresh := reflect.MakeMapWithSize(v.Type(), v.Len())
		for key, value := range v.Seq2() {
			value = settable(value)
			walk(p.to(key.String()), value, visit)
			fresh.SetMapIndex(key, value)
		}
		v.Set(fresh)
	}
}

func settable(v reflect.Value) reflect.Value {
	out := reflect.New(v.Type()).Elem()
	out.Set(v)
	return out
}

// checkValue applies the rules that follow from a value's type, and gives a
// choice its usual spelling.
func (r *report) checkValue(p path, v reflect.Value) {
	if v.CanInt() && v.Int() < 0 || v.CanFloat() && !(v.Float() >= 0) {
		r.add(p, "%v is negative; give a positive value, or leave it out for the default", v)
	}
	if known, ok := choices[v.Type()]; ok {
		choice := strings.ReplaceAll(fold(v.String()), "_", "-")
		if choice != "" && !slices.Contains(known, choice) {
			r.add(p, "unknown %s %s; %s", strings.ToLower(v.Type().Name()), quote(v.String()), r.hint(choice, known))
			return
		}
		v.SetString(choice)
	}
}

// noteZero remembers a number or a duration that is written as 0.
func (r *report) noteZero(p path, v reflect.Value) {
	if (v.CanInt() || v.CanFloat()) && v.IsZero() {
		if r.zeros == nil {
			r.zeros = map[path]bool{}
		}
		r.zeros[p] = true
	}
}

// checkZero refuses a written 0 that has become the default, as its author
// often means "no limit".
func (r *report) checkZero(p path, resolved reflect.Value) {
	if r.zeros[p] && !resolved.IsZero() {
		r.add(p, "cannot be 0; give a positive value, or leave it out to get %v", resolved)
	}
}

// scalarKeys lists the keys under t that hold a single value, with dots
// between a section and its keys.
func scalarKeys(t reflect.Type) []string {
	var keys []string
	s := schemaOf(t)
	for _, key := range s.keys {
		switch field := t.Field(s.index[key]).Type; field.Kind() {
		case reflect.Struct:
			for _, inner := range scalarKeys(field) {
				keys = append(keys, key+"."+inner)
			}
		case reflect.Map, reflect.Slice:
		default:
			keys = append(keys, key)
		}
	}
	return keys
}

// fieldAt returns the field of a settings struct that one of its scalarKeys names.
func fieldAt[T any](settings *T, dotted string) reflect.Value {
	field := reflect.ValueOf(settings).Elem()
	for key := range strings.SplitSeq(dotted, ".") {
		field = field.Field(schemaOf(field.Type()).index[key])
	}
	return field
}
