package compat

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// Shape gives the type of each key of a JSON object: string, time, number, bool,
// list or object. "a.b" is the key b inside a, and "a[]" is an item of the list a.
type Shape map[string]string

func (s Shape) with(more Shape) Shape {
	all := maps.Clone(s)
	maps.Copy(all, more)
	return all
}

// Document holds the values found at each path of some JSON, named as in a Shape.
type Document map[string][]any

// Decode merges one or more JSON objects.
func Decode(t *testing.T, text string) Document {
	t.Helper()
	doc := Document{}
	for objects := json.NewDecoder(strings.NewReader(text)); objects.More(); {
		var object map[string]any
		require.NoError(t, objects.Decode(&object), text)
		for key, value := range object {
			doc.add(key, value)
		}
	}
	return doc
}

func (d Document) add(path string, value any) {
	d[path] = append(d[path], value)
	switch value := value.(type) {
	case map[string]any:
		for key, child := range value {
			d.add(path+"."+key, child)
		}
	case []any:
		for _, item := range value {
			d.add(path+"[]", item)
		}
	}
}

// Has checks that each key of want occurs, and always with its type. Other keys
// may occur too.
func (d Document) Has(t *testing.T, want Shape) {
	t.Helper()
	for _, path := range slices.Sorted(maps.Keys(want)) {
		assert.NotEmpty(t, d[path], "the JSON key %s is gone", path)
		for _, value := range d[path] {
			assert.Equal(t, want[path], typeOf(value), "the type of the JSON key %s", path)
		}
	}
}

func typeOf(value any) string {
	switch value := value.(type) {
	case string:
		if _, err := time.Parse(time.RFC3339, value); err == nil {
			return "time"
		}
		return "string"
	case float64:
		return "number"
	case bool:
		return "bool"
	case []any:
		return "list"
	case map[string]any:
		return "object"
	}
	return "null"
}
