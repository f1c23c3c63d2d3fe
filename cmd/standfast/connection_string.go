package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

// loginShape matches a connection string, even a broken one, that may hold a password.
var loginShape = regexp.MustCompile(`(?is)://|(passw(or)?d|pwd)\s*=|:.*@`)

// mayHoldPassword reports whether arg must not be quoted in an error. A file may have any name.
func mayHoldPassword(arg string) bool { return loginShape.MatchString(arg) && !exists(arg) }

// isConnectionString tells one from the name of a configuration file, which may be mistyped.
func isConnectionString(arg string) bool {
	hasConfigEnding := slices.Contains([]string{".yaml", ".yml", ".json"}, strings.ToLower(filepath.Ext(arg)))
	return mayHoldPassword(arg) || dsn.HasForm(arg) && !hasConfigEnding && !exists(arg)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// hasStrayConnectionString reports whether args hold one where their command takes none.
func hasStrayConnectionString(args []string) bool {
	first := slices.IndexFunc(args, func(arg string) bool { return !isFlag(arg) })
	takesOne := first >= 0 && slices.ContainsFunc(root.children, func(c *command) bool { return c.name == args[first] && c.takesURL })
	return slices.ContainsFunc(args, func(arg string) bool { return mayHoldPassword(arg) && (!takesOne || isFlag(arg)) })
}
