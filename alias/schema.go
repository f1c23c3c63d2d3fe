package alias

import (
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/config/configkey"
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

// walk calls visit for each single value under v, which must be settable. On
// the way it replaces each map, slice and pointer by a copy, so that neither
// visit nor the caller can change what v used to share.
func walk(p path, v reflect.Value, visit func(path, reflect.Value)) {
	switch kind := v.Kind(); {
	case kind == reflect.Struct:
		s := configkey.Of(v.Type())
		for _, key := range s.Keys {
			walk(p.to(key), v.Field(s.Index[key]), visit)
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
