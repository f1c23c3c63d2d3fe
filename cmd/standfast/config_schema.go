package main

import (
	_ "embed"
	"encoding/json"
)

const schemaFile = "standfast.schema.json"

// configSchema is generated from the settings structs, by a test of package alias.
//
//go:generate go test ../../alias -run TestJSONSchemaIsCurrent -update
//go:embed standfast.schema.json
var configSchema string

var configSchemaCommand = &command{
	name: "schema",
	help: `Print the JSON Schema of the configuration, which gives an editor completion
and checks. For the tables, see "audit schema" and "commits schema".

Usage:
  standfast schema [flags]

Flags:
  --json   Print it on one line

Examples:
  standfast schema > standfast.schema.json
`,
	setUp: func(*flagSet) action { return printConfigSchema },
}

func printConfigSchema(out *output, _ []string) (exitCode, error) {
	if out.json {
		out.object(json.RawMessage(configSchema))
	} else {
		out.verbatim(configSchema)
	}
	return exitOK, nil
}
