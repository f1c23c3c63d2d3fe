// Package manual tests the README and the pages under docs: their Go compiles, their links lead
// somewhere, and the first program runs.
package manual

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const root = "../.."

// page is a Markdown file.
type page struct{ path, text string }

func pages(t *testing.T) (all []page) {
	t.Helper()
	for _, pattern := range []string{"README.md", "docs/*.md", "*/README.md", "examples/*/README.md"} {
		paths, err := filepath.Glob(filepath.Join(root, pattern))
		require.NoError(t, err)
		for _, path := range paths {
			text, err := os.ReadFile(path)
			require.NoError(t, err)
			all = append(all, page{path, string(text)})
		}
	}
	return all
}

// snippet is a block of Go in a page.
type snippet struct {
	path string
	line int
	code string
}

var goBlock = regexp.MustCompile("(?ms)^ *```go\n(.*?)^ *```")

func (p page) snippets() (all []snippet) {
	for _, at := range goBlock.FindAllStringSubmatchIndex(p.text, -1) {
		all = append(all, snippet{p.path, 1 + strings.Count(p.text[:at[2]], "\n"), p.text[at[2]:at[3]]})
	}
	return all
}
