package compat

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
)

// shape gives the type of each key of a JSON object: string, time, number, bool,
// list or object. "a.b" is the key b inside a, and "a[]" is an item of the list a.
type shape map[string]string

func (s shape) with(more shape) shape {
	all := maps.Clone(s)
	maps.Copy(all, more)
	return all
}

// document holds the values found at each path of some JSON, named as in a shape.
type document map[string][]any

// decode merges one or more JSON objects.
func decode(t *testing.T, text string) document {
	t.Helper()
	doc := document{}
	for objects := json.NewDecoder(strings.NewReader(text)); objects.More(); {
		var object map[string]any
		require.NoError(t, objects.Decode(&object), text)
		for key, value := range object {
			doc.add(key, value)
		}
	}
	return doc
}

func (d document) add(path string, value any) {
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

// has checks that each key of want occurs, and always with its type. Other keys
// may occur too.
func (d document) has(t *testing.T, want shape) {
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

// serviceInOutage opens a service whose every connect fails, and waits until
// its alias Orders is in fail-fast mode. That fills the keys that are left out
// while all is well.
func serviceInOutage(t *testing.T) (*pool.Registry, *audit.Trail) {
	cfg := alias.Config{
		Pools: map[string]alias.Pool{"main": {URL: "postgres://app@127.0.0.1:5432/shop"}},
		Aliases: map[string]alias.Alias{
			"Orders": {Pool: "main", Description: "Takes orders", Mode: "strict-writer", MaxConns: 2, FailFast: true},
		},
	}
	svc := harness.Suite{}.Open(t, cfg, pool.WithDialer(func(context.Context, string, string) (net.Conn, error) {
		return nil, &net.OpError{Op: "dial", Net: "tcp", Err: errors.New("refused by the test")}
	}))
	trail, err := audit.Open(svc.Registry, alias.Audit{Alias: "Orders", FailedDir: t.TempDir()})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, trail.Close(context.Background())) })
	require.Error(t, svc.DB("Orders").PingContext(harness.Context(t)))
	harness.Eventually(t, "the host is down and the alias has tripped", func() bool {
		return len(svc.Events(pool.EventHostDown)) > 0 && len(svc.Events(pool.EventTripped)) > 0
	})
	return svc.Registry, trail
}
