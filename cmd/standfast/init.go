package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/drivers"
)

var initCommand = &command{
	name: "init",
	help: `Write a small standfast.yaml for one database, and beside it the JSON Schema for
your editor. It connects to nothing, and overwrites no file. In place of the
password it writes ${DB_PASSWORD}.

Usage:
  standfast init [flags] URL

URL is a connection string in any form. Put it in single quotes.

Flags:
  --json   Print one JSON object

Examples:
  standfast init 'postgres://app:secret@db1,db2/shop?sslmode=verify-full'
  standfast init "$DATABASE_URL"

Exit codes:
  0  The configuration is written
  2  The command line is wrong
  3  The connection string is invalid, or the file exists or cannot be written
`,
	setUp:    func(*flagSet) action { return initConfig },
	maxArgs:  1,
	takesURL: true,
}

type initReport struct {
	Files     []string `json:"files"`
	Variables []string `json:"variables"`
	Warnings  []string `json:"warnings"`
}

func initConfig(out *output, args []string) (exitCode, error) {
	if len(args) == 0 {
		return exitUsage, errors.New("give the connection string of your database")
	}
	cfg, err := alias.FromURL(args[0])
	if err != nil {
		return exitInput, byLine(err)
	}
	p, a := cfg.Pools["default"], cfg.Aliases["default"]
	source, err := dsn.Parse(p.URL)
	if err == nil {
		_, err = drivers.New(engine.Settings{Source: &source}, drivers.Hooks{}) // checks the driver's options
	}
	if err == nil {
		cfg, err = cfg.Resolve() // for all the warnings
	}
	if err != nil {
		return exitInput, err
	}
	file := newStarterFile(source, p, a)
	if err := writeNew(defaultConfig, file.text); errors.Is(err, fs.ErrExist) {
		return exitInput, fmt.Errorf("%s exists, and is left as it is; move it away, or run this in another folder", defaultConfig)
	} else if err != nil {
		return exitInput, err
	}
	report := initReport{[]string{defaultConfig}, file.variables, append([]string{}, cfg.Warnings()...)}
	if err := writeNew(schemaFile, configSchema); err != nil {
		report.Warnings = append(report.Warnings, fmt.Sprintf(`the schema was not written (%v); "standfast schema" prints it`, err))
	} else {
		report.Files = append(report.Files, schemaFile)
	}
	report.print(out)
	return exitOK, nil
}

// writeNew fails if the file exists, and leaves no half-written one.
func writeNew(name, text string) error {
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	_, err = file.WriteString(text)
	if err = errors.Join(err, file.Close()); err != nil {
		return errors.Join(err, os.Remove(name))
	}
	return nil
}

func (r initReport) print(out *output) {
	if out.json {
		out.object(r)
		return
	}
	for _, warning := range r.Warnings {
		out.line("Warning: %s", warning)
	}
	out.line("Wrote %s.", strings.Join(r.Files, " and "))
	if len(r.Variables) == 0 {
		out.line("Now run: standfast check")
	} else {
		out.line("The files hold no password. Set %s, then run: standfast check", strings.Join(r.Variables, " and "))
	}
}
