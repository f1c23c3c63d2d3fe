package manual

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// build compiles files, by their names, as one program of this module, and returns its errors.
// A snippet may leave a result unused.
func build(t *testing.T, files map[string]string) (program string, faults []string) {
	t.Helper()
	dir := t.TempDir()
	here, err := os.Getwd()
	require.NoError(t, err)
	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for name, text := range files {
		path := filepath.Join(dir, name)
		require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
		overlay.Replace[filepath.Join(here, "program", name)] = path
	}
	data, err := json.Marshal(overlay)
	require.NoError(t, err)
	overlayFile, program := filepath.Join(dir, "overlay.json"), filepath.Join(dir, "program")
	require.NoError(t, os.WriteFile(overlayFile, data, 0o600))

	out, _ := exec.CommandContext(t.Context(), "go", "build", "-gcflags=-e", "-overlay", overlayFile, "-o", program, "./program").CombinedOutput()
	for line := range strings.Lines(string(out)) {
		if !harmless.MatchString(line) {
			faults = append(faults, line)
		}
	}
	return program, faults
}

var harmless = regexp.MustCompile(`^# |^go: downloading |declared and not used|imported (as \w+ )?and not used`)

func isProgram(s snippet) bool { return strings.HasPrefix(s.code, "package main") }

var namedFunc = regexp.MustCompile(`(?m)^func \w`)

// compileFragments compiles the snippets among the names of testdata/scope.go. Each becomes the
// body of a function, unless it declares functions itself.
func compileFragments(t *testing.T, snippets []snippet) (faults []string) {
	t.Helper()
	scope, err := os.ReadFile("testdata/scope.go")
	require.NoError(t, err)
	text := string(scope)
	for _, s := range snippets {
		code := fmt.Sprintf("\n//line %s:%d\n%s", filepath.Base(s.path), s.line, s.code)
		if !namedFunc.MatchString(s.code) {
			code = "\nfunc _() error {" + code + "return nil\n}\n"
		}
		text += code
	}
	_, faults = build(t, map[string]string{"main.go": text})
	return faults
}

func TestEveryGoSnippetCompiles(t *testing.T) {
	t.Parallel()
	var fragments []snippet
	for _, p := range pages(t) {
		for _, s := range p.snippets() {
			if !isProgram(s) {
				fragments = append(fragments, s)
				continue
			}
			program, faults := build(t, map[string]string{"main.go": s.code})
			assert.FileExists(t, program, "%s:%d: %s", s.path, s.line, faults)
		}
	}
	// The one that is wrong shows that the compiler has reached the end.
	fragments = append(fragments, snippet{"wrong.md", 7, "_ = db.NoSuchMethod()\n"})
	faults := compileFragments(t, fragments)
	require.Len(t, faults, 1)
	assert.Contains(t, faults[0], "wrong.md:7")
}

func TestTheFirstProgramRuns(t *testing.T) {
	testdb.SkipIfShort(t)
	t.Parallel()
	first := pages(t)[0].snippets()[0]
	program, faults := build(t, map[string]string{"main.go": first.code})
	require.Empty(t, faults)
	h.Engines(t, func(t *testing.T, s h.Suite) {
		cmd := exec.CommandContext(h.Context(t), program)
		cmd.Env = append(os.Environ(), "DATABASE_URL="+s.Start(t, testdb.Options{}).URL())
		out, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s", out)
		assert.Contains(t, string(out), "the writer says 20")
	})
}
