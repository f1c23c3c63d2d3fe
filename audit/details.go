package audit

import (
	"bytes"
	"crypto/rand"
	"encoding"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"
)

const maxDepth = 10000 // that of encoding/json's decoder

// encodeDetails returns details as a JSON object with every string escaped.
func encodeDetails(details map[string]any) ([]byte, error) {
	if len(details) == 0 {
		return []byte("{}"), nil
	}
	var value any = details
	if mayHoldError(details) {
		value = withMessages(details)
	}
	data, err := marshal(value)
	if err != nil {
		return nil, err
	}
	// A FailedAudit line nests the details one level deeper, and must still be
	// within the decoder's depth limit.
	if len(data) > maxDepth && !json.Valid(slices.Concat([]byte("["), data, []byte("]"))) {
		return nil, errors.New("they are nested too deeply")
	}
	has := func(part string) bool { return bytes.Contains(data, []byte(part)) }
	if utf8.Valid(data) && !has(escapeMark) && !has(`\u`) {
		return data, nil
	}
	// encoding/json replaces invalid UTF-8 bytes, so swap them for placeholders
	// before encoding, and for their escapes afterwards.
	d := placeholder(rand.Text())
	if data, err = marshal(d.copy(reflect.ValueOf(value), 0, false).Interface()); err != nil {
		return nil, err
	}
	data = jsonString.ReplaceAllFunc([]byte(d.encode(string(data))), func(literal []byte) []byte {
		var text string
		if err == nil {
			err = json.Unmarshal(literal, &text)
		}
		if err == nil {
			literal, err = marshal(escape(d.decode(text)))
		}
		return literal
	})
	return data, err
}

var jsonString = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)

// marshal turns a panic in the value's own methods into an error.
func marshal(value any) (_ []byte, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
	}()
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	err = encoder.Encode(value)
	return bytes.TrimSuffix(out.Bytes(), []byte("\n")), err
}

func encodesItself(t reflect.Type) bool {
	return t.Implements(reflect.TypeFor[json.Marshaler]()) || t.Implements(reflect.TypeFor[encoding.TextMarshaler]())
}

// placeholder is a random word. Followed by two hexadecimal digits, it stands for
// an invalid byte while a value passes through encoding/json.
type placeholder string

func (d placeholder) encode(text string) string {
	if utf8.ValidString(text) {
		return text
	}
	var out []byte
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if r == utf8.RuneError && size == 1 {
			out = hex.AppendEncode(append(out, d...), []byte{text[0]})
		} else {
			out = append(out, text[:size]...)
		}
		text = text[size:]
	}
	return string(out)
}

func (d placeholder) decode(text string) string {
	parts := strings.Split(text, string(d))
	out := []byte(parts[0])
	for _, part := range parts[1:] {
		out, _ = hex.AppendDecode(out, []byte(part[:2])) // encode wrote the digits
		out = append(out, part[2:]...)
	}
	return string(out)
}

// copy returns a deep copy of v, with placeholders for the invalid bytes in its
// strings. addressable says whether the original is, in which case encoding/json
// also uses the methods of its pointer.
func (d placeholder) copy(v reflect.Value, depth int, addressable bool) reflect.Value {
	out := reflect.New(v.Type()).Elem()
	out.Set(v)
	d.rewrite(out, depth, addressable)
	return out
}

// rewrite turns the shallow copy v into a deep one with placeholders, in place.
func (d placeholder) rewrite(v reflect.Value, depth int, addressable bool) {
	kind := v.Kind()
	hasMarshaler := encodesItself(v.Type()) || addressable && encodesItself(reflect.PointerTo(v.Type()))
	readOnly := !v.CanSet() && kind != reflect.Struct // an unexported embedded struct may have settable fields
	depth++
	if depth > 2*maxDepth || hasMarshaler || readOnly {
		return
	}
	switch {
	case kind == reflect.String:
		v.SetString(d.encode(v.String()))
	case v.IsZero():
	case kind == reflect.Interface:
		v.Set(d.copy(v.Elem(), depth, false))
	case kind == reflect.Pointer:
		v.Set(d.copy(v.Elem(), depth, true).Addr())
	case kind == reflect.Map:
		out := reflect.MakeMapWithSize(v.Type(), v.Len())
		for key, value := range v.Seq2() {
			out.SetMapIndex(d.copy(key, depth, false), d.copy(value, depth, false))
		}
		v.Set(out)
	case kind == reflect.Slice:
		v.Set(reflect.AppendSlice(reflect.MakeSlice(v.Type(), 0, v.Len()), v))
		fallthrough
	case kind == reflect.Array:
		for i := range v.Len() {
			d.rewrite(v.Index(i), depth, addressable || kind == reflect.Slice)
		}
	case kind == reflect.Struct:
		for field, value := range v.Fields() {
			if (field.IsExported() || field.Anonymous) && field.Tag.Get("json") != "-" {
				d.rewrite(value, depth, addressable)
			}
		}
	}
}
