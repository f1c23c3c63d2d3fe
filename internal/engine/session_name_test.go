package engine

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestAProgramsNameIsMadeSafe(t *testing.T) {
	for path, want := range map[string]string{
		"/usr/bin/shop-api_2.1":  "shop-api_2.1",
		"shop.exe":               "shop",
		"./a b,c:d'e\\\n":        "a_b_c_d_e__",
		"läden\xff":              "l_den_",
		"":                       "go",
		strings.Repeat("x", 200): strings.Repeat("x", 53),
	} {
		assert.Equal(t, want, programName(path), path)
	}
}

func TestTheSuffixSurvivesAnyName(t *testing.T) {
	for given, want := range map[string]string{
		"":                      ProgramName() + "/standfast",
		"my shop: 2":            "my shop: 2/standfast",
		strings.Repeat("x", 63): strings.Repeat("x", 53) + "/standfast",
		strings.Repeat("ä", 63): strings.Repeat("_", 53) + "/standfast",
	} {
		assert.Equal(t, want, SideName(given), given)
	}
}
