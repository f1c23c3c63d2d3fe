package main

import (
	"cmp"
	"errors"
	"strings"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/internal/dsn"
)

var schemaCommand = &command{
	name: "schema",
	help: `Print the statement that makes the audit table, for a site whose database user
may not create tables. It connects to nothing.

Usage:
  standfast audit schema [flags] [CONFIG]

The engine and the table come from CONFIG, by default standfast.yaml. With
--engine and no CONFIG, no file is read.

Flags:
  --engine NAME   postgres, mysql or mariadb
  --table NAME    table or schema.table (default: CONFIG's, or audit_log)
  --json          Print one JSON object

Examples:
  standfast audit schema /etc/shop/standfast.yaml | psql shop
  standfast audit schema --engine mariadb --table audit.entries

Exit codes:
  0  The statement was printed
  2  The command line is wrong
  3  The configuration is invalid, cannot be read, or has no audit trail
`,
	maxArgs: 1,
	setUp:   withSchemaFlags(schema),
}

// withSchemaFlags gives run the flags --engine and --table.
func withSchemaFlags(run func(*output, []string, schemaReport) (exitCode, error)) func(*flagSet) action {
	return func(f *flagSet) action {
		engine, table := f.text("engine"), f.text("table")
		return func(out *output, args []string) (exitCode, error) {
			return run(out, args, schemaReport{Engine: strings.ToLower(*engine), Table: *table})
		}
	}
}

type schemaReport struct {
	Engine string `json:"engine"`
	Table  string `json:"table"`
	SQL    string `json:"sql"`
}

func schema(out *output, args []string, report schemaReport) (exitCode, error) {
	var cfg alias.Config
	var err error
	if report.Engine == "" || len(args) > 0 {
		if cfg, err = load(args); err == nil {
			cfg, err = auditOnly(cfg)
		}
		if err != nil && len(args) == 0 {
			err = errors.Join(err, errors.New("to do without a configuration, give --engine postgres, mysql or mariadb"))
		}
		if err != nil {
			return exitInput, err
		}
	}
	if report.Engine == "" {
		for _, p := range cfg.Pools {
			source, err := dsn.Parse(p.URL)
			if err != nil {
				return exitInput, err
			}
			if report.Engine != "" && report.Engine != string(source.Engine) {
				return exitUsage, errors.New("the loggers write to both engines; choose one with --engine")
			}
			report.Engine = string(source.Engine)
		}
	}
	report.Table = cmp.Or(report.Table, cfg.Audit.Table, "audit_log")
	if report.SQL, err = audit.Schema(report.Engine, report.Table); err != nil {
		return exitUsage, err
	}
	report.print(out)
	return exitOK, nil
}

func (report schemaReport) print(out *output) {
	report.SQL = strings.TrimRight(report.SQL, ";\n") + ";"
	if out.json {
		out.object(report)
		return
	}
	for line := range strings.SplitSeq(report.SQL, "\n") {
		out.line("%s", strings.ReplaceAll(line, "\t", "  "))
	}
}
