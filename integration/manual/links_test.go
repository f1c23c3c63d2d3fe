package manual

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

var (
	link      = regexp.MustCompile(`\]\(([^):]+)\)`)
	heading   = regexp.MustCompile(`(?m)^#+ (.*)`)
	notInSlug = regexp.MustCompile(`[^\w -]`)
)

func TestEveryLinkLeadsSomewhere(t *testing.T) {
	anchors := map[string][]string{}
	for _, p := range pages(t) {
		for _, title := range heading.FindAllStringSubmatch(p.text, -1) {
			slug := strings.ReplaceAll(notInSlug.ReplaceAllString(strings.ToLower(title[1]), ""), " ", "-")
			anchors[p.path] = append(anchors[p.path], slug)
		}
	}
	for _, p := range pages(t) {
		for _, found := range link.FindAllStringSubmatch(goBlock.ReplaceAllString(p.text, ""), -1) {
			file, anchor, _ := strings.Cut(found[1], "#")
			target := p.path
			if file != "" {
				target = filepath.Join(filepath.Dir(p.path), file)
			}
			_, err := os.Stat(target)
			assert.True(t, err == nil && (anchor == "" || slices.Contains(anchors[target], anchor)), "%s links to %s", p.path, found[1])
		}
	}
}
