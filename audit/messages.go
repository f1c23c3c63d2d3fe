package audit

import (
	"fmt"
	"log/slog"
	"reflect"
	"strconv"
	"strings"
)

var (
	anyType   = reflect.TypeFor[any]()
	errorType = reflect.TypeFor[error]()
	slogType  = reflect.TypeFor[slog.Value]()
)

// withMessages returns a value that encodes as JSON like the given one, except
// that each error in it is its message, and each [slog.Value] its content.
// encoding/json would make {} of both. The given value is not changed.
func withMessages(value any) any {
	var w messageWalk
	if out, changed := w.replace(reflect.ValueOf(value), 0); changed && !w.tooDeep {
		return out
	}
	return value
}

// mayHoldError reports whether withMessages could change details. It spares the
// usual entry the cost of reflection.
func mayHoldError(details map[string]any) bool {
	for _, value := range details {
		switch value.(type) {
		case nil, string, bool, int, int64, uint64, float64:
		default:
			return true
		}
	}
	return false
}

// messageWalk is one run of withMessages.
type messageWalk struct {
	tooDeep bool // it ends the walk; encoding/json will report the depth or the cycle
}

// replace returns the stand-in for v, if v needs one.
func (w *messageWalk) replace(v reflect.Value, depth int) (out any, changed bool) {
	depth++
	if w.tooDeep = w.tooDeep || depth > 3*maxDepth; w.tooDeep || !v.IsValid() {
		return nil, false
	}
	methods := v.Type() // those that encoding/json would see
	if v.CanAddr() && v.Kind() != reflect.Interface && v.Kind() != reflect.Pointer {
		methods = reflect.PointerTo(methods)
	}
	switch kind := v.Kind(); {
	case kind == reflect.Interface:
		if held := v.Elem(); held.Kind() == reflect.Pointer && held.IsNil() && isPlainError(held.Type()) {
			return fmt.Sprint(held.Interface()), true // as an error, it is not nil
		}
		return w.replace(v.Elem(), depth)
	case kind == reflect.Pointer && v.IsNil(), encodesItself(methods):
	case isPlainError(methods) && v.CanInterface():
		return fmt.Sprint(original(v)), true // fmt survives a panic in Error
	case v.Type() == slogType && v.CanInterface():
		return w.slogContent(v.Interface().(slog.Value), depth), true
	case kind == reflect.Pointer:
		return w.replace(v.Elem(), depth)
	case kind == reflect.Slice, kind == reflect.Array:
		return w.replaceInList(v, depth)
	case kind == reflect.Map:
		return w.replaceInMap(v, depth)
	case kind == reflect.Struct:
		if fields, changed := w.fieldsOf(v, depth); changed {
			return original(fields.build(v.CanAddr())), true
		}
	}
	return nil, false
}

func isPlainError(t reflect.Type) bool { return t.Implements(errorType) && !encodesItself(t) }

// original returns v, or a pointer to it where encoding/json would use the
// pointer's methods.
func original(v reflect.Value) any {
	if v.CanAddr() && v.Kind() != reflect.Pointer {
		return v.Addr().Interface()
	}
	return v.Interface()
}

func (w *messageWalk) slogContent(v slog.Value, depth int) any {
	content := v.Resolve().Any()
	if attrs, isGroup := content.([]slog.Attr); isGroup {
		group := make(map[string]any, len(attrs))
		for _, attr := range attrs {
			put(group, attr.Key, attr.Value)
		}
		content = group
	}
	if out, changed := w.replace(reflect.ValueOf(content), depth); changed {
		return out
	}
	return content
}

func (w *messageWalk) replaceInList(v reflect.Value, depth int) (any, bool) {
	if v.Type().Elem() == reflect.TypeFor[byte]() {
		return nil, false
	}
	var list []any
	for i := range v.Len() {
		out, changed := w.replace(v.Index(i), depth)
		if !changed {
			continue
		}
		for len(list) < v.Len() {
			list = append(list, original(v.Index(len(list))))
		}
		list[i] = out
	}
	return list, list != nil
}

func (w *messageWalk) replaceInMap(v reflect.Value, depth int) (any, bool) {
	var copied reflect.Value
	for key, value := range v.Seq2() {
		out, changed := w.replace(value, depth)
		if !changed {
			continue
		}
		if !copied.IsValid() {
			copied = reflect.MakeMapWithSize(reflect.MapOf(v.Type().Key(), anyType), v.Len())
			for key, value := range v.Seq2() {
				copied.SetMapIndex(key, value)
			}
		}
		copied.SetMapIndex(key, reflect.ValueOf(&out).Elem())
	}
	if !copied.IsValid() {
		return nil, false
	}
	return copied.Interface(), true
}

// structField is a field of a stand-in struct. That has the names, tags and
// embedding of the original, so encoding/json applies its own rules to them.
type structField struct {
	reflect.StructField
	value reflect.Value // if it is not embedded
	inner structFields  // if it is
}

type structFields []structField

// fieldsOf returns the fields that encoding/json looks at, and whether any has a stand-in.
func (w *messageWalk) fieldsOf(v reflect.Value, depth int) (fields structFields, changed bool) {
	if w.tooDeep = w.tooDeep || depth > 3*maxDepth; w.tooDeep {
		return nil, false
	}
	for field, value := range v.Fields() {
		tag := field.Tag.Get("json")
		name, _, _ := strings.Cut(tag, ",")
		inner := value
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		f := structField{StructField: reflect.StructField{Name: field.Name, Tag: field.Tag}, value: value}
		isPromoted := field.Anonymous && name == ""
		switch {
		case tag == "-":
			continue
		case field.Anonymous && inner.Kind() == reflect.Struct && (isPromoted || !field.IsExported()):
			// The field's own name is not encoded, and a new type needs an exported one.
			var innerChanged bool
			f.Name, f.Anonymous, f.value = "Embedded_"+strconv.Itoa(len(fields)), isPromoted, reflect.Value{}
			f.inner, innerChanged = w.fieldsOf(inner, depth+1)
			changed = changed || innerChanged
		case !field.IsExported(), isPromoted && !inner.IsValid() && field.Type.Elem().Kind() == reflect.Struct:
			continue
		default:
			if out, ok := w.replace(value, depth); ok {
				f.value, changed = reflect.ValueOf(&out).Elem(), true
			}
		}
		fields = append(fields, f)
	}
	return fields, changed
}

func (fields structFields) build(addressable bool) reflect.Value {
	types, values := make([]reflect.StructField, len(fields)), make([]reflect.Value, len(fields))
	for i, f := range fields {
		if values[i] = f.value; !f.value.IsValid() {
			values[i] = f.inner.build(false)
		}
		types[i] = f.StructField
		types[i].Type = values[i].Type()
	}
	out := reflect.New(reflect.StructOf(types)).Elem()
	for i, value := range values {
		out.Field(i).Set(value)
	}
	if addressable {
		return out
	}
	return reflect.ValueOf(out.Interface())
}
