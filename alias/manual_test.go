package alias

import (
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/config/configkey"
)

func readPage(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(name)
	require.NoError(t, err)
	return string(text)
}

func TestTheManualListsEachKeyWithItsDefault(t *testing.T) {
	c, err := Config{
		Pools:   map[string]Pool{"p": {URL: "host=db"}},
		Aliases: map[string]Alias{"a": {Pool: "p"}},
		Audit:   Audit{Alias: "a", Loggers: map[string]Logger{"NAME": {}}},
	}.Resolve()
	require.NoError(t, err)
	pools, aliases, _ := strings.Cut(readPage(t, "../docs/configuration.md"), "## Aliases")
	var manual string

	var check func(key string, v reflect.Value)
	check = func(key string, v reflect.Value) {
		switch v = reflect.Indirect(v); {
		case v.Kind() == reflect.Struct:
			s := configkey.Of(v.Type())
			for _, name := range s.Keys {
				check(strings.TrimPrefix(key+"."+name, "."), v.Field(s.Index[name]))
			}
		case key == "loggers":
			check("loggers.NAME", v.MapIndex(reflect.ValueOf("NAME")))
		case key != "monitoring.options":
			row := regexp.MustCompile("(?m)^\\| `" + regexp.QuoteMeta(key) + "` \\|([^|]*)\\|").FindStringSubmatch(manual)
			require.NotNil(t, row, "%s has no row", key)
			if !v.IsValid() {
				return // its default depends on other keys
			}
			stated := strings.Trim(row[1], " `")
			if parsed := reflect.New(v.Type()).Elem(); v.Kind() != reflect.String && setScalar(parsed, stated) == nil {
				assert.Equal(t, v.Interface(), parsed.Interface(), "the default of %s", key)
			}
		}
	}
	for text, section := range map[string]reflect.Value{
		pools: reflect.ValueOf(c.Pools["p"]), aliases: reflect.ValueOf(c.Aliases["a"]), readPage(t, "../docs/audit.md"): reflect.ValueOf(c.Audit),
	} {
		manual = text
		check("", section)
	}
}

func TestTheManualsConfigurationsLoad(t *testing.T) {
	t.Setenv("DB_PASSWORD", "p@ss/w#rd")
	pages, err := filepath.Glob("../docs/*.md")
	require.NoError(t, err)
	loaded := 0
	for _, page := range append(pages, "../README.md") {
		for _, block := range regexp.MustCompile("(?s)```yaml\n(pools:.*?)```").FindAllStringSubmatch(readPage(t, page), -1) {
			_, err := Parse([]byte(block[1]))
			assert.NoError(t, err, page)
			loaded++
		}
	}
	assert.GreaterOrEqual(t, loaded, 5)
}
