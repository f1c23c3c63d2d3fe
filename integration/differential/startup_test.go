package differential

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// initTrace matches what GODEBUG=inittrace=1 prints for each package that has work to do.
var initTrace = regexp.MustCompile(`(?m)^init (\S+) @.* (\d+) bytes, \d+ allocs$`)

// The usual cause of a failure is a regular expression with a count, such as \w{1,63}, or
// with a class of Unicode. Each costs some 100 KB to compile.
func TestImportingTheDriverAllocatesLittle(t *testing.T) {
	const most = 500_000
	// Not parallel: the compiler would take the processor from the scenarios.
	program := filepath.Join(t.TempDir(), "importer")
	out, err := exec.CommandContext(t.Context(), "go", "build", "-o", program, "./testdata/importer").CombinedOutput()
	require.NoError(t, err, "%s", out)
	run := exec.CommandContext(t.Context(), program)
	run.Env = append(os.Environ(), "GODEBUG=inittrace=1")
	trace, err := run.CombinedOutput()
	require.NoError(t, err, "%s", trace)

	total, byPackage := 0, map[string]int{}
	for _, line := range initTrace.FindAllStringSubmatch(string(trace), -1) {
		bytes, err := strconv.Atoi(line[2])
		require.NoError(t, err)
		total, byPackage[line[1]] = total+bytes, bytes
	}
	require.Contains(t, byPackage, "github.com/standfast-db/standfast/stdlib")
	t.Logf("%d bytes", total)
	assert.Less(t, total, most, "%s", trace)
}
