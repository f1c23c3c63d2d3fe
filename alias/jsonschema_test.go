package alias

import (
	"encoding/json"
	"flag"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/config/configkey"
)

// The generator of the JSON Schema is a test, as it needs the source and this
// package's private tables, and no program should link it.

var update = flag.Bool("update", false, "write the JSON Schema")

const jsonSchemaFile = "../cmd/standfast/standfast.schema.json"

func TestJSONSchemaIsCurrent(t *testing.T) {
	want, err := json.MarshalIndent(generateJSONSchema(t), "", "  ")
	require.NoError(t, err)
	want = append(want, '\n')
	if *update {
		require.NoError(t, os.WriteFile(jsonSchemaFile, want, 0o644))
	}
	require.Equal(t, string(want), readPage(t, jsonSchemaFile), "the schema is stale; run: go generate ./cmd/standfast")
}

type object = map[string]any

func ref(name string) object { return object{"$ref": "#/definitions/" + name} }

// matching is a text that is all of pattern, in any letter case.
func matching(pattern string) object {
	// JSON Schema's patterns have no flag for that.
	anyCase := regexp.MustCompile(`\\?\pL`).ReplaceAllStringFunc(pattern, func(letter string) string {
		if letter[0] == '\\' || letter[0] > unicode.MaxASCII {
			return letter
		}
		return "[" + letter + strings.ToUpper(letter) + "]"
	})
	return object{"type": "string", "pattern": `^\s*(` + anyCase + `)\s*$`}
}

// orVariable also allows a ${VAR}, and a key with no value.
func orVariable(forms ...object) object { return object{"anyOf": append(forms, ref("open"))} }

func generateJSONSchema(t *testing.T) object {
	defaults, err := Config{
		Pools:   map[string]Pool{"NAME": {URL: "host=db"}},
		Aliases: map[string]Alias{"NAME": {Pool: "NAME"}},
		Audit:   Audit{Alias: "NAME", Loggers: map[string]Logger{"NAME": {}}},
	}.Resolve()
	require.NoError(t, err)
	var unitNames []string
	for _, unit := range units {
		unitNames = append(unitNames, unit.spellings)
	}
	root := schemaWriter{t, fieldComments(t)}.section(reflect.ValueOf(defaults))
	root["$schema"], root["title"], root["type"] = "http://json-schema.org/draft-07/schema#", "Standfast configuration", "object"
	root["patternProperties"] = object{`^(x-|\$schema$)`: true}
	root["definitions"] = object{
		"open":     object{"type": []string{"string", "null"}, "pattern": `\$\{[A-Za-z_]\w*(:-[^{}]*)?\}`},
		"switch":   orVariable(object{"type": "boolean"}, object{"type": "integer", "minimum": 0, "maximum": 1}, matching(strings.Join(sortedKeys(booleans), "|"))),
		"duration": orVariable(matching(`0|((\d+\.?\d*|\.\d+)\s*(`+strings.Join(unitNames, "|")+`)\s*)+`), object{"const": 0}),
	}
	return root
}

type schemaWriter struct {
	t        *testing.T
	comments map[string]string // by package.Type.Field
}

// requiredKeys are those that have no default.
var requiredKeys = map[reflect.Type][]string{
	reflect.TypeFor[Config](): {"pools"},
	reflect.TypeFor[Pool]():   {"url"},
	reflect.TypeFor[Alias]():  {"pool"},
}

// section describes a struct, whose fields hold the defaults.
func (w schemaWriter) section(v reflect.Value) object {
	properties := object{}
	s := object{"type": []string{"object", "null"}, "properties": properties, "additionalProperties": false}
	if required := requiredKeys[v.Type()]; required != nil {
		s["type"], s["required"] = "object", required
	}
	keys := configkey.Of(v.Type())
	for _, key := range keys.Keys {
		field := v.Type().Field(keys.Index[key])
		if v.Type() == reflect.TypeFor[Monitoring]() && key == "options" {
			s["additionalProperties"] = object{"type": []string{"string", "number", "boolean"}}
			continue
		}
		property := w.value(key, v.Field(keys.Index[key]))
		comment := w.comments[v.Type().String()+"."+field.Name]
		require.NotEmpty(w.t, comment, "%s.%s has no comment", v.Type(), field.Name)
		property["description"] = inKeys(strings.Replace(comment, field.Name, key, 1))
		properties[key] = property
	}
	return s
}

func (w schemaWriter) value(key string, v reflect.Value) object {
	switch t := v.Type(); {
	case hasSwitch(t):
		return object{"anyOf": []object{w.section(v), ref("switch")}}
	case t.Kind() == reflect.Struct:
		return w.section(v)
	case t.Kind() == reflect.Slice:
		return object{"type": []string{"array", "null"}, "items": w.value("", reflect.Zero(t.Elem()))}
	case t.Kind() == reflect.Map:
		sample := reflect.Zero(t.Elem())
		if v.Len() > 0 {
			sample = v.MapIndex(reflect.ValueOf("NAME"))
		}
		byName := object{"type": []string{"object", "null"}, "additionalProperties": w.value("", sample)}
		if t == loggersType {
			byName["type"], byName["items"] = []string{"object", "array", "null"}, object{"type": []string{"string", "object"}}
		}
		return byName
	}
	s := w.scalar(key, v)
	if !v.IsZero() && !slices.Contains([]string{"url", "pool", "alias"}, key) || v.Kind() == reflect.Bool {
		s["default"] = reflect.Indirect(v).Interface()
		if d, ok := s["default"].(time.Duration); ok {
			s["default"] = regexp.MustCompile(`m0s$`).ReplaceAllString(d.String(), "m")
		}
	}
	return s
}

func (w schemaWriter) scalar(key string, v reflect.Value) object {
	t := v.Type()
	least := 0
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	} else if !v.IsZero() {
		least = 1 // a 0 would mean the default
	}
	switch {
	case choices[t] != nil:
		return orVariable(object{"enum": choices[t]}, matching(strings.ReplaceAll(strings.Join(choices[t], "|"), "-", "[_-]")))
	case t == durationType && spellOut(key, "never") != "never":
		return object{"anyOf": []object{ref("duration"), {"const": "never"}}}
	case t == durationType:
		return object{"allOf": []object{ref("duration")}}
	case t.Kind() == reflect.Bool:
		return object{"allOf": []object{ref("switch")}}
	case t.Kind() == reflect.Int:
		return orVariable(object{"type": "integer", "minimum": least}, matching(`\d+`))
	case t.Kind() == reflect.Float64:
		return orVariable(object{"type": "number", "minimum": 0}, matching(`\d*\.?\d+`))
	}
	require.Equal(w.t, reflect.String, t.Kind(), "the schema has no form for %s", key)
	return object{"type": []string{"string", "number", "boolean", "null"}}
}

// fieldComments reads the comments of the settings structs.
func fieldComments(t *testing.T) map[string]string {
	files, err := filepath.Glob("../*/config.go")
	require.NoError(t, err)
	comments := map[string]string{}
	for _, name := range files {
		file, err := parser.ParseFile(token.NewFileSet(), name, nil, parser.ParseComments)
		require.NoError(t, err)
		var owner string
		for node := range ast.Preorder(file) {
			switch node := node.(type) {
			case *ast.TypeSpec:
				owner = file.Name.Name + "." + node.Name.Name
			case *ast.Field:
				if node.Doc != nil && len(node.Names) == 1 {
					comments[owner+"."+node.Names[0].Name] = strings.Join(strings.Fields(node.Doc.Text()), " ")
				}
			}
		}
	}
	return comments
}

var goName = regexp.MustCompile(`\b[A-Z][a-z]+([A-Z][a-z]+)+\b`)

// inKeys spells the Go names in a comment as a file does.
func inKeys(comment string) string {
	comment = strings.NewReplacer("[Never]", "never", "Config.Weights", "weights", "Audit.Alias", "audit.alias").Replace(comment)
	return goName.ReplaceAllStringFunc(comment, func(name string) string {
		key := configkey.Name(name)
		if slices.Contains(poolKeys, key) || slices.Contains(aliasKeys, key) || key == "failed_dir" {
			return key
		}
		for _, known := range choices {
			if choice := strings.ReplaceAll(key, "_", "-"); slices.Contains(known, choice) {
				return choice
			}
		}
		return name
	})
}
