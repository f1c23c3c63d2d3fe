package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/session/commits"
	"github.com/standfast-db/standfast/pool"
)

var commitsCommand = &command{
	name: "commits",
	help: `An alias with exactly_once notes each commit in a table, which it makes on
first use.

Usage:
  standfast commits COMMAND [flags] [arguments]

Commands:
  schema   Print the statement that makes the table

Examples:
  standfast commits schema --engine postgres
`,
	children: []*command{commitsSchemaCommand},
}

var commitsSchemaCommand = &command{
	name: "schema",
	help: `Print the statement that makes the table of exactly_once, for a site whose
database user may not create tables. That user needs SELECT, INSERT, UPDATE and
DELETE on it. The command connects to nothing.

Usage:
  standfast commits schema [flags] [CONFIG]

The engine and the table come from CONFIG, by default standfast.yaml. With
--engine and no CONFIG, no file is read.

Flags:
  --engine NAME   postgres, mysql or mariadb
  --table NAME    table or schema.table (default: CONFIG's, or
                  standfast_commits)
  --json          Print one JSON object

Examples:
  standfast commits schema /etc/shop/standfast.yaml | psql shop
  standfast commits schema --engine mariadb --table ops.commits

Exit codes:
  0  The statement was printed
  2  The command line is wrong
  3  The configuration is invalid, cannot be read, or has no such alias
`,
	maxArgs: 1,
	setUp:   withSchemaFlags(commitsSchema),
}

func commitsSchema(out *output, args []string, flags schemaReport) (code exitCode, err error) {
	choices := []schemaReport{flags}
	if flags.Engine == "" || len(args) > 0 {
		if choices, err = commitTables(args, flags); err != nil && len(args) == 0 {
			err = errors.Join(err, errors.New("to do without a configuration, give --engine postgres, mysql or mariadb"))
		}
		if err != nil {
			return exitInput, err
		}
	}
	if len(choices) > 1 {
		return exitUsage, errors.New("the pools need different tables; choose one with --engine and --table")
	}
	report := choices[0]
	report.Table = cmp.Or(report.Table, commits.DefaultName)
	if report.SQL, err = pool.CommitSchema(report.Engine, report.Table); err != nil {
		return exitUsage, err
	}
	report.print(out)
	return exitOK, nil
}

// commitTables lists the tables that a configuration needs, as far as flags leave them open.
func commitTables(args []string, flags schemaReport) (tables []schemaReport, err error) {
	cfg, err := load(args)
	if err != nil {
		return nil, err
	}
	for _, a := range cfg.Aliases {
		p := cfg.Pools[a.Pool]
		source, err := dsn.Parse(p.URL)
		if err != nil {
			return nil, err
		}
		table := schemaReport{Engine: cmp.Or(flags.Engine, string(source.Engine)), Table: cmp.Or(flags.Table, p.CommitTable, commits.DefaultName)}
		if (a.ExactlyOnce || a.TransactionReplay) && !slices.Contains(tables, table) {
			tables = append(tables, table)
		}
	}
	if len(tables) == 0 {
		return nil, fmt.Errorf("no alias in %s has exactly_once", configPath(args))
	}
	return tables, nil
}
