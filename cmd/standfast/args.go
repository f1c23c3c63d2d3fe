package main

import (
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/phrase"
)

// command is a group, which has children, or a leaf, which has setUp.
type command struct {
	name, help string
	children   []*command
	// setUp defines the flags, and returns what runs once they are parsed.
	setUp   func(*flagSet) action
	maxArgs int
	// takesURL is true if its argument may be a connection string.
	takesURL bool
}

// action returns an error for what it has not reported by itself.
type action func(out *output, args []string) (exitCode, error)

// dispatch runs the command that args name.
func dispatch(out *output, args []string) (exitCode, error) {
	cmd, path, help := root, "standfast", false
	misuse := func(err error) (exitCode, error) {
		return exitUsage, fmt.Errorf("%w (see %q)", err, path+" --help")
	}
	flags := newFlagSet(out, &help)
	// An error must come as JSON even if it is met before the flag.
	out.json = slices.Contains(args, "--json")
	if hasStrayConnectionString(args) {
		return misuse(errors.New("an argument looks like a connection string; only init, check and watch take one, so name a configuration file"))
	}
	for len(args) > 0 && cmd.setUp == nil {
		var err error
		switch word := args[0]; {
		case word == "help":
			help, args = true, args[1:]
		case word == "--version" && cmd == root:
			cmd, args = versionCommand, args[1:]
		case isFlag(word):
			args, err = flags.take(args)
		default:
			if cmd, err = cmd.child(word); err == nil {
				path, args = path+" "+word, args[1:]
			}
		}
		if err != nil {
			return misuse(err)
		}
	}
	var run action
	if cmd.setUp != nil {
		run = cmd.setUp(flags)
	}
	args, err := flags.parse(args)
	switch {
	case help:
		out.verbatim(cmd.help)
		return exitOK, nil
	case err != nil:
		return misuse(err)
	case run == nil && out.json:
		return misuse(errors.New("name a command"))
	case run == nil:
		fmt.Fprint(out.stderr, cmd.help)
		return exitUsage, nil
	case len(args) > cmd.maxArgs:
		return misuse(fmt.Errorf("too many arguments: got %d, and the most is %d", len(args), cmd.maxArgs))
	}
	code, err := run(out, args)
	if code == exitUsage {
		return misuse(err)
	}
	return code, err
}

// child returns the subcommand of that name. Its error may suggest a command one
// level down, such as "audit replay" for "replay".
func (c *command) child(name string) (*command, error) {
	paths := map[string]string{}
	var names []string
	for _, child := range c.children {
		if child.name == name {
			return child, nil
		}
		names, paths[child.name] = append(names, child.name), child.name
		for _, inner := range child.children {
			names, paths[inner.name] = append(names, inner.name), child.name+" "+inner.name
		}
	}
	if near, ok := phrase.Closest(name, names); ok {
		return nil, fmt.Errorf("unknown command %q; did you mean %q?", name, paths[near])
	}
	return nil, fmt.Errorf("unknown command %q", name)
}

// flagSet reads flags wherever they stand, which flag.FlagSet.Parse does not.
type flagSet struct{ flag.FlagSet }

func newFlagSet(out *output, help *bool) *flagSet {
	f := &flagSet{}
	f.BoolVar(&out.json, "json", false, "")
	f.BoolVar(help, "help", false, "")
	f.BoolVar(help, "h", false, "")
	return f
}

// duration defines a flag that takes a duration of at least least.
func (f *flagSet) duration(name string, value, least time.Duration) *time.Duration {
	f.Func(name, "", func(text string) (err error) {
		if value, err = time.ParseDuration(text); err != nil || value < least {
			return fmt.Errorf("give a duration with a unit, of at least %v", least)
		}
		return nil
	})
	return &value
}

// text defines a flag that takes a string. An empty one is refused, as it
// mostly comes from an unset shell variable.
func (f *flagSet) text(name string) *string {
	var value string
	f.Func(name, "", func(text string) error {
		if value = text; text == "" {
			return errors.New("the value is empty")
		}
		return nil
	})
	return &value
}

func isFlag(arg string) bool { return len(arg) > 1 && arg[0] == '-' }

// parse sets the flags, and returns the other arguments.
func (f *flagSet) parse(args []string) (positional []string, err error) {
	for len(args) > 0 && err == nil {
		switch {
		case args[0] == "--":
			return append(positional, args[1:]...), nil
		case isFlag(args[0]):
			args, err = f.take(args)
		default:
			positional, args = append(positional, args[0]), args[1:]
		}
	}
	return positional, err
}

// take sets the flag that args starts with. Its errors quote no value.
func (f *flagSet) take(args []string) (rest []string, err error) {
	name, value, given := strings.Cut(strings.TrimPrefix(args[0][1:], "-"), "=")
	found, rest := f.Lookup(name), args[1:]
	if found == nil {
		return nil, f.unknown(args[0], name)
	}
	_, isSwitch := found.Value.(flag.Getter) // Func flags are not
	switch {
	case given:
	case isSwitch:
		value = "true"
	case len(rest) == 0 || strings.HasPrefix(rest[0], "--"):
		return nil, fmt.Errorf("--%s needs a value", name)
	default:
		value, rest = rest[0], rest[1:]
	}
	if err := found.Value.Set(value); err != nil && isSwitch {
		return nil, fmt.Errorf("--%s takes no value but true or false", name)
	} else if err != nil {
		return nil, fmt.Errorf("--%s: %w", name, err)
	}
	return rest, nil
}

func (f *flagSet) unknown(arg, name string) error {
	shown := "--" + name
	if !strings.HasPrefix(arg, "--") {
		shown = fmt.Sprintf("%.2s", arg) // mysql's users type -pPASSWORD
	}
	var names []string
	f.VisitAll(func(known *flag.Flag) {
		if len(known.Name) > 1 {
			names = append(names, known.Name)
		}
	})
	if near, ok := phrase.Closest(name, names); ok {
		return fmt.Errorf("unknown flag %s; did you mean --%s?", shown, near)
	}
	return fmt.Errorf("unknown flag %s", shown)
}
