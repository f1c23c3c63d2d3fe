package main

import (
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/config/configkey"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/topology"
)

// starterFile is the configuration that init writes.
type starterFile struct {
	text      string
	variables []string // those that stand for secrets
}

const starterText = `# yaml-language-server: $schema=` + schemaFile + `
# Test this file with: standfast check

# A pool is one database. List all its hosts in the url, with commas between them.
pools:
  main:
    url: %s
%s
# An alias is a purpose for which the service uses a pool: pool.Get("Main").
aliases:
  Main:
    pool: main
%s  # Reports: {pool: main, mode: reader-or-writer}  # uses the readers
  # ISCoreAudit: {pool: main, fail_fast: true}  # fails at once in an outage

# The audit trail keeps its entries on disk while the database is down.
# audit:
#   alias: ISCoreAudit
#   loggers: [Security]
`

// newStarterFile writes out the pool and the alias of alias.FromURL. source is the pool's URL.
func newStarterFile(source dsn.Source, p alias.Pool, a alias.Alias) starterFile {
	f := starterFile{variables: []string{}}
	url := source.URLWith(func(name, _ string) string { return f.variableFor(name) })
	p.URL, a.Pool = "", ""
	poolKeys := givenKeys(&p)
	for _, name := range slices.Sorted(maps.Keys(p.Monitoring.Options)) {
		value := yamlText(p.Monitoring.Options[name])
		if dsn.Secret(name) {
			value = f.variableFor("monitoring." + name)
		}
		poolKeys = append(poolKeys, givenKey{"monitoring", yamlText(name), value})
	}
	poolLines := yamlLines(poolKeys)
	if p.MaxConns == 0 {
		poolLines = "    # max_conns: 10  # to each host\n" + poolLines
	}
	f.text = fmt.Sprintf(starterText, url, poolLines, yamlLines(givenKeys(&a)))
	return f
}

var notInAName = regexp.MustCompile(`\W`)

// variableFor returns the reference to write in place of a secret.
func (f *starterFile) variableFor(option string) string {
	name := "DB_" + strings.ToUpper(notInAName.ReplaceAllString(option, "_"))
	f.variables = append(f.variables, name)
	return "${" + name + "}"
}

// givenKey is a key that is set. Its section may be empty, and its value is YAML.
type givenKey struct{ section, key, value string }

func givenKeys[T any](settings *T) (given []givenKey) {
	for _, dotted := range configkey.Scalars(reflect.TypeFor[T]()) {
		field := configkey.Field(settings, dotted)
		if field.IsZero() {
			continue
		}
		section, key, inSection := strings.Cut(dotted, ".")
		if !inSection {
			section, key = "", dotted
		}
		value := yamlText(fmt.Sprint(reflect.Indirect(field)))
		if key == "revive_after" && field.Interface() == topology.Never {
			value = "never"
		}
		given = append(given, givenKey{section, key, value})
	}
	return given
}

// yamlLines writes the keys of a pool or an alias. Those of one section must follow each other.
func yamlLines(keys []givenKey) string {
	var lines strings.Builder
	for i, k := range keys {
		indent := "    "
		if k.section != "" {
			if i == 0 || keys[i-1].section != k.section {
				lines.WriteString(indent + k.section + ":\n")
			}
			indent += "  "
		}
		lines.WriteString(indent + k.key + ": " + k.value + "\n")
	}
	return lines.String()
}

var plainText = regexp.MustCompile(`^[\w/][\w./-]*$`)

// yamlText writes text so that alias.Load reads it back unchanged.
func yamlText(text string) string {
	if plainText.MatchString(text) && !strings.EqualFold(text, "null") {
		return text
	}
	return strconv.Quote(strings.ReplaceAll(text, "${", "$${"))
}
