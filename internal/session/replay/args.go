package replay

import (
	"bytes"
	"database/sql/driver"
	"fmt"
	"maps"
	"math/big"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/standfast-db/standfast/internal/engine"
)

const (
	// valueBytes is what a value counts for, beside the text or bytes in it.
	valueBytes = 8
	// maxDepth ends the copy of a value that holds itself.
	maxDepth = 64
)

// copier copies arguments, as the caller may change or reuse them once its call has returned.
// Once it has failed, it leaves the rest as they are.
type copier struct {
	room int
	// stuckAt is the type of the first argument that could not be copied.
	stuckAt reflect.Type
}

func (c *copier) failed() bool { return c.room < 0 || c.stuckAt != nil }

func (c *copier) refusal() *Refusal {
	switch {
	case c.stuckAt != nil:
		return &Refusal{NotKept, fmt.Sprintf("an argument of the type %s cannot be copied", c.stuckAt)}
	case c.room < 0:
		return tooLarge
	}
	return nil
}

// of gives op copies of its arguments, so that its first run sends the very same as a later one.
// For a batch it returns another without the callbacks.
func (c *copier) of(op *engine.Op) (kept *pgx.Batch) {
	op.Args, op.PgxArgs = slices.Clone(op.Args), c.list(op.PgxArgs)
	for i := range op.Args {
		op.Args[i].Value = c.arg(op.Args[i].Value)
	}
	if op.Batch == nil {
		return nil
	}
	queries := op.Batch.QueuedQueries
	op.Batch, kept = new(pgx.Batch), new(pgx.Batch)
	for _, q := range queries {
		c.room -= callBytes + len(q.SQL)
		args := c.list(q.Arguments)
		op.Batch.Queue(q.SQL, args...).Fn = q.Fn
		kept.Queue(q.SQL, args...)
	}
	return kept
}

func (c *copier) list(args []any) []any {
	args = slices.Clone(args)
	for i := range args {
		args[i] = c.arg(args[i])
	}
	return args
}

func (c *copier) named(args map[string]any) map[string]any {
	args = maps.Clone(args)
	for name, value := range args {
		c.room -= len(name)
		args[name] = c.arg(value)
	}
	return args
}

func (c *copier) arg(value any) any {
	if c.room -= valueBytes; c.failed() {
		return value
	}
	switch arg := value.(type) {
	case pgx.NamedArgs:
		return pgx.NamedArgs(c.named(arg))
	case pgx.StrictNamedArgs:
		return pgx.StrictNamedArgs(c.named(arg))
	case pgx.QueryRewriter: // it may do anything
		c.stuckAt = reflect.TypeOf(value)
		return value
	case driver.Valuer:
		if v := reflect.ValueOf(value); selfEncoding.has(v.Type()) || v.Kind() == reflect.Pointer && v.IsNil() {
			break
		}
		result, err := arg.Value()
		return valued{reflect.TypeOf(value), c.plain(result), err}
	}
	return c.plain(value)
}

// valued stands for a Valuer that has run. It is one too, so that the driver treats it in the same way.
type valued struct {
	of    reflect.Type
	value driver.Value
	err   error
}

func (v valued) Value() (driver.Value, error) { return v.value, v.err }

// Format is for a tracer, and for the driver's errors. The value may be a secret that its Valuer hides.
func (v valued) Format(f fmt.State, _ rune) { _, _ = fmt.Fprintf(f, "(%s)", v.of) }

func (c *copier) plain(value any) any {
	switch value := value.(type) {
	case nil, bool, int, int32, int64, float64, time.Time:
	case string:
		c.room -= len(value)
	case []byte:
		if c.room -= len(value); !c.failed() {
			return bytes.Clone(value)
		}
	default:
		original := reflect.ValueOf(value)
		copied := reflect.New(original.Type()).Elem()
		if copied.Set(original); !c.detach(copied, 0) && c.room >= 0 {
			c.stuckAt = original.Type()
		}
		if !c.failed() {
			return copied.Interface()
		}
	}
	return value
}

// detach replaces all that v points to by copies, and reports whether it could. It can change no
// private field, so it fails at one that points to something which may change.
func (c *copier) detach(v reflect.Value, depth int) bool {
	t := v.Type()
	switch kind := t.Kind(); {
	case c.room < 0, depth > maxDepth:
		return false
	case kind == reflect.String:
		c.room -= v.Len()
	case isFlat(t):
	case locking.has(t): // the copy of a lock that is held would never be released
		return false
	case kind == reflect.Struct, kind == reflect.Array:
		return c.detachParts(v, depth)
	case kind == reflect.UnsafePointer:
		return false
	case v.IsNil():
	case kind == reflect.Pointer && locking.has(t.Elem()): // its fields may be read only under the lock
		return false
	case !v.CanSet(), kind == reflect.Func, kind == reflect.Chan:
		return false
	default:
		return c.detachTarget(v, depth)
	}
	return true
}

func (c *copier) detachParts(v reflect.Value, depth int) bool {
	if v.Type() == reflect.TypeFor[big.Int]() && v.CanSet() { // as in pgtype.Numeric
		number := v.Addr().Interface().(*big.Int)
		c.room -= number.BitLen() / 8
		*number = *new(big.Int).Set(number)
		return true
	}
	count, part := v.Len, v.Index
	if v.Kind() == reflect.Struct {
		count, part = v.NumField, v.Field
	}
	for i := range count() {
		if !c.detach(part(i), depth+1) {
			return false
		}
	}
	return true
}

// detachTarget is for a pointer, an interface, a slice or a map that is not nil.
func (c *copier) detachTarget(v reflect.Value, depth int) bool {
	ok := true
	copyOf := func(original reflect.Value) reflect.Value {
		copied := reflect.New(original.Type()).Elem()
		copied.Set(original)
		c.room -= int(original.Type().Size())
		ok = ok && c.detach(copied, depth+1)
		return copied
	}
	switch t := v.Type(); t.Kind() {
	case reflect.Pointer:
		v.Set(copyOf(v.Elem()).Addr())
	case reflect.Interface:
		v.Set(copyOf(v.Elem()))
	case reflect.Slice:
		if c.room -= v.Len() * int(t.Elem().Size()); c.room < 0 {
			return false
		}
		v.Set(reflect.AppendSlice(reflect.MakeSlice(t, 0, v.Len()), v))
		return isFlat(t.Elem()) || c.detachParts(v, depth)
	default:
		copied := reflect.MakeMap(t)
		for entry := v.MapRange(); ok && entry.Next(); {
			copied.SetMapIndex(copyOf(entry.Key()), copyOf(entry.Value()))
		}
		v.Set(copied)
	}
	return ok
}

// isFlat reports whether assigning a value of type t copies all of it that can change.
func isFlat(t reflect.Type) bool {
	switch t {
	case reflect.TypeFor[time.Time](), reflect.TypeFor[netip.Addr](), reflect.TypeFor[netip.Prefix]():
		return true
	}
	return reflect.Bool <= t.Kind() && t.Kind() <= reflect.Complex128 || t.Kind() == reflect.Array && isFlat(t.Elem())
}

// typeSet is the types that pass a test. It remembers the answers, as a program has only so many types.
type typeSet struct {
	test  func(reflect.Type) bool
	known sync.Map
}

func (s *typeSet) has(t reflect.Type) bool {
	if known, ok := s.known.Load(t); ok {
		return known.(bool)
	}
	passes := s.test(t)
	s.known.Store(t, passes)
	return passes
}

var locking = typeSet{test: hasLock}

// hasLock reports whether t is, or has among its own fields, a lock or an atomic value.
func hasLock(t reflect.Type) bool {
	if t.Kind() != reflect.Struct {
		return false
	}
	for field := range t.Fields() {
		if hasLock(field.Type) || field.Type.Kind() == reflect.Pointer && isOfSync(field.Type.Elem()) {
			return true
		}
	}
	return isOfSync(t)
}

func isOfSync(t reflect.Type) bool { return t.PkgPath() == "sync" || t.PkgPath() == "sync/atomic" }

// selfEncoding has the types whose Value method pgx may pass over, for one of its own interfaces.
// Those have methods such as TextValue. Such an argument is copied as it is.
var selfEncoding = typeSet{test: func(t reflect.Type) bool { return slices.ContainsFunc(pgxInterfaces, t.Implements) }}

var pgxInterfaces = []reflect.Type{
	reflect.TypeFor[pgtype.ArrayGetter](), reflect.TypeFor[pgtype.BitsValuer](), reflect.TypeFor[pgtype.BoolValuer](),
	reflect.TypeFor[pgtype.BoxValuer](), reflect.TypeFor[pgtype.BytesValuer](), reflect.TypeFor[pgtype.CircleValuer](),
	reflect.TypeFor[pgtype.CompositeIndexGetter](), reflect.TypeFor[pgtype.DateValuer](), reflect.TypeFor[pgtype.Float64Valuer](),
	reflect.TypeFor[pgtype.HstoreValuer](), reflect.TypeFor[pgtype.Int64Valuer](), reflect.TypeFor[pgtype.IntervalValuer](),
	reflect.TypeFor[pgtype.LineValuer](), reflect.TypeFor[pgtype.LsegValuer](), reflect.TypeFor[pgtype.MultirangeGetter](),
	reflect.TypeFor[pgtype.NetipPrefixValuer](), reflect.TypeFor[pgtype.NumericValuer](), reflect.TypeFor[pgtype.PathValuer](),
	reflect.TypeFor[pgtype.PointValuer](), reflect.TypeFor[pgtype.PolygonValuer](), reflect.TypeFor[pgtype.RangeValuer](),
	reflect.TypeFor[pgtype.TextValuer](), reflect.TypeFor[pgtype.TIDValuer](), reflect.TypeFor[pgtype.TimeValuer](),
	reflect.TypeFor[pgtype.TimestampValuer](), reflect.TypeFor[pgtype.TimestamptzValuer](), reflect.TypeFor[pgtype.TSVectorValuer](),
	reflect.TypeFor[pgtype.Uint32Valuer](), reflect.TypeFor[pgtype.Uint64Valuer](), reflect.TypeFor[pgtype.UUIDValuer](),
}
