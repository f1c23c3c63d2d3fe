package command

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v4"

	"github.com/standfast-db/standfast/alias"
)

func TestSchemaAgreesWithLoad(t *testing.T) {
	for name, value := range map[string]string{"DB_PASSWORD": "x", "MONITOR_PASSWORD": "x", "SIZE": "3"} {
		t.Setenv(name, value)
	}
	d := newDesk(t)
	text, _ := d.run(0, "schema", "--json")
	document, err := jsonschema.UnmarshalJSON(strings.NewReader(text))
	require.NoError(t, err)
	compiler := jsonschema.NewCompiler()
	require.NoError(t, compiler.AddResource("standfast.schema.json", document))
	schema, err := compiler.Compile("standfast.schema.json")
	require.NoError(t, err)
	agree := func(config string, valid bool) {
		var value any
		if json.Unmarshal([]byte(config), &value) != nil {
			require.NoError(t, yaml.Unmarshal([]byte(config), &value))
		}
		_, loadErr := alias.Parse([]byte(config))
		assert.Equal(t, valid, loadErr == nil, "%s\n%v", config, loadErr)
		schemaErr := schema.Validate(value)
		assert.Equal(t, valid, schemaErr == nil, "%s\n%v", config, schemaErr)
	}

	d.run(0, "init", "postgres://app:x@127.0.0.1:1/shop")
	agree(d.read("standfast.yaml"), true)
	for _, name := range []string{"../compat/testdata/every_key.yaml", "../../alias/testdata/full.yaml", "../../alias/testdata/full.json"} {
		config, err := os.ReadFile(name)
		require.NoError(t, err)
		agree(string(config), true)
	}
	pages, err := filepath.Glob("../../docs/*.md")
	require.NoError(t, err)
	require.NotEmpty(t, pages)
	for _, name := range pages {
		page, err := os.ReadFile(name)
		require.NoError(t, err)
		for _, block := range regexp.MustCompile("(?s)```yaml\n(pools:.*?)```").FindAllStringSubmatch(string(page), -1) {
			agree(block[1], true)
		}
	}

	const start = "aliases: {a: {pool: main}}\npools:\n  main:\n    url: postgres://127.0.0.1:1/shop\n"
	for _, more := range []string{
		"    max_conns: ${SIZE}", "    max_conns: ${UNSET:-3}", `    max_conns: "3"`, "    max_conns:", "    statement_cache: 0",
		"    idle_timeout: 1h 30m", "    idle_timeout: 5 Minutes", "    idle_timeout: ${SIZE}s", "    failover: false", "    efm: off", "    efm:",
		"    failover: {mode: STRICT_READER, max_lag: 0, weights: {a: 2}}", "    topology: {revive_after: never, multi_writer: yes}",
		"    monitoring: {application_name: a, statement_timeout: 5}", "x-base: {any: thing}", "$schema: standfast.schema.json",
		"audit: {alias: a, loggers: [Security]}", "audit: {alias: a, resend_window: 0, loggers: {Security: }}",
	} {
		agree(start+more, true)
	}
	for _, more := range []string{
		"    max_con: 3", "    max_conns: many", "    max_conns: 0", "    min_conns: -1", "    max_conns: $SIZE", "    idle_timeout: 5",
		"    idle_timeout: never", "    failover: maybe", "    topology: false", "    failover: {mode: reader}", "    efm: {cuont: 1}",
		"  other: {max_conns: 1}", "pool: main", "audit: {fail_fast_loggers: Security}", "audit: {alias: a, loggers: {Security: {retries: 1}}}",
	} {
		agree(start+more, false)
	}
}
