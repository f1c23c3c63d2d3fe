// Package layers holds the test that keeps the packages in the order that
// docs/architecture.md draws.
package layers

import (
	"errors"
	"go/build"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const module = "github.com/standfast-db/standfast/"

// layers go from the top down. A package imports only from later lines.
var layers = []string{
	"cmd/standfast",
	"status metrics stdlib stdlib/pq awsauth pool/pooltest",
	"stdlib/internal/sqldriver",
	"audit internal/wiring/eventjson",
	"internal/audit/auditsql",
	"pool",
	"alias internal/view/sqlview internal/view/pgxview internal/view/pgxpoolview",
	"internal/session internal/session/commits/upkeep internal/ownwrites",
	"failfast failover internal/session/commits internal/session/replay internal/hostpool/stall",
	"internal/hostpool internal/ownwrites/bookmark",
	"efm topology",
	"internal/wiring internal/engine/drivers internal/discovery/rds",
	"internal/side internal/hoststate internal/engine/postgres internal/engine/mysql",
	"internal/engine internal/audit/link internal/config/urlopt",
	"internal/session/sqltext internal/engine/held",
	"internal/engine/digest internal/dsn internal/wire internal/audit/spool internal/machine",
	"internal/session/callerr internal/wiring/event internal/discovery/resolve internal/engine/gtid internal/phrase internal/hostpool/waitqueue",
	"internal/task/awake internal/task internal/ownwrites/position internal/engine/servererr internal/config/configkey",
}

// outside are the packages that no user's program links.
var outside = []string{"examples/", "internal/testing/"}

func TestNoPackageImportsOneAboveIt(t *testing.T) {
	depth := map[string]int{}
	for i, layer := range layers {
		for name := range strings.FieldsSeq(layer) {
			depth[name] = i + 1
		}
	}
	listed := 0
	require.NoError(t, filepath.WalkDir("../../..", func(dir string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.IsDir() {
			return err
		}
		name := strings.TrimPrefix(filepath.ToSlash(dir), "../../../")
		if name == "integration" || dir != "../../.." && strings.HasPrefix(entry.Name(), ".") || entry.Name() == "testdata" {
			return filepath.SkipDir
		}
		pkg, err := build.ImportDir(dir, 0)
		if _, empty := errors.AsType[*build.NoGoError](err); empty || slices.ContainsFunc(outside, func(prefix string) bool { return strings.HasPrefix(name, prefix) }) {
			return nil
		}
		listed++
		assert.NotZero(t, depth[name], "%s has no layer", name)
		for _, path := range pkg.Imports {
			if imported, ours := strings.CutPrefix(path, module); ours {
				assert.Greater(t, depth[imported], depth[name], "%s imports %s", name, imported)
			}
		}
		return err
	}))
	assert.Len(t, depth, listed, "a layer lists a package that is gone")
}
