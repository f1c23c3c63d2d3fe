// Standfast is the operator's command for services that use the Standfast
// connection pool. It reads their configuration and their FailedAudit files.
//
//	standfast init URL                     # write a first configuration
//	standfast check standfast.yaml         # is every alias usable?
//	standfast watch standfast.yaml         # hosts and failovers, live
//	standfast audit show logs              # what waits on disk?
//	standfast audit replay standfast.yaml  # take it to the table
//	standfast audit schema standfast.yaml  # the table's DDL
//	standfast commits schema               # the DDL for exactly_once
//
// Run "standfast --help" for more. The flags, the JSON keys and the exit codes
// are stable, and docs/command.md lists them.
package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"
)

// exitCode is what scripts rely on.
type exitCode int

const (
	exitOK          exitCode = 0
	exitProblem     exitCode = 1
	exitUsage       exitCode = 2
	exitInput       exitCode = 3
	exitInterrupted exitCode = 130
)

var root = &command{
	help: `Standfast checks the databases of a configuration, and looks after its audit files.

Usage:
  standfast COMMAND [flags] [arguments]

Commands:
  init             Write a first configuration from a connection string
  check            Validate a configuration or a URL, and test each alias and host
  watch            Show the present state, then each event as it happens
  audit show       Print the entries in FailedAudit and set-aside files
  audit replay     Take the FailedAudit files to the audit table
  audit schema     Print the statement that makes the audit table
  commits schema   Print the statement that makes the table of exactly_once
  schema           Print the JSON Schema of the configuration
  version          Print the version

Every command takes --json and --help. Flags go before or after arguments.

Examples:
  standfast check /etc/shop/standfast.yaml
  standfast watch --json | jq -r .kind
  standfast audit show /var/lib/shop/logs

Exit codes:
  0    All is well
  1    The command found a problem, or could not write its output
  2    The command line is wrong
  3    The configuration is invalid, or a file or folder cannot be used
  130  A replay was interrupted
`,
	children: []*command{initCommand, checkCommand, watchCommand, auditCommand, commitsCommand, configSchemaCommand, versionCommand},
}

var auditCommand = &command{
	name: "audit",
	help: `Audit entries that cannot reach their database wait in FailedAudit files.
These commands read the files, replay them, and print the table's definition.

Usage:
  standfast audit COMMAND [flags] [arguments]

Commands:
  show     Print the entries in FailedAudit and set-aside files
  replay   Take the FailedAudit files to the audit table
  schema   Print the statement that makes the audit table

Examples:
  standfast audit show logs
  standfast audit replay standfast.yaml
  standfast audit schema --engine postgres
`,
	children: []*command{showCommand, replayCommand, schemaCommand},
}

var versionCommand = &command{
	name: "version",
	help: `Print the version of Standfast that this command was built from.

Usage:
  standfast version [flags]

Flags:
  --json   Print one JSON object

Examples:
  standfast version
`,
	setUp: func(*flagSet) action { return version },
}

func version(out *output, _ []string) (exitCode, error) {
	report := struct {
		Version string `json:"version"`
	}{"(devel)"}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		report.Version = info.Main.Version
	}
	if out.json {
		out.object(report)
	} else {
		out.line("standfast %s", report.Version)
	}
	return exitOK, nil
}

func main() {
	out := newOutput(os.Stdout, os.Stderr)
	code, err := dispatch(out, os.Args[1:])
	if err != nil {
		out.failure(err)
	}
	if err := out.flush(); err != nil {
		out.note("standfast: the output is incomplete: %v", err)
		code = max(code, exitProblem)
	}
	os.Exit(int(code))
}

// interruptible ends at Ctrl-C or SIGTERM. A second signal kills the process.
func interruptible() (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}

// messages returns the errors that were joined into err, one text for each.
func messages(err error) []string {
	if err == nil {
		return []string{}
	}
	joined, ok := err.(interface{ Unwrap() []error })
	if !ok || errors.Join(joined.Unwrap()...).Error() != err.Error() { // several %w make one sentence
		return []string{trimLibraryName(err.Error())}
	}
	var all []string
	for _, part := range joined.Unwrap() {
		all = append(all, messages(part)...)
	}
	return all
}

// trimLibraryName takes the library's name out of an error's text.
func trimLibraryName(text string) string {
	return strings.ReplaceAll(strings.TrimPrefix(text, "standfast: "), ": standfast: ", ": ")
}
