// Package urlopt translates the options that other clients write in a connection
// string.
//
// Each ecosystem has its table, in a file of its name. A row has the names of
// some options, and a rule for them: an option becomes a setting of the pool or an
// option of the Go driver, is ignored with a warning, or is refused. An option that
// demands protection is never ignored. A name in no table goes to the Go
// driver, which takes what it does not know for a variable of the server.
//
// To add an option, add a row here and to docs/connection-strings.md.
package urlopt

import (
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

// Result is what the options of one connection string mean here.
type Result struct {
	// Driver holds the options for the Go driver.
	Driver url.Values
	// Monitoring holds the options for the driver of the monitors only.
	Monitoring url.Values
	// Settings are for the pool, the fallbacks last.
	Settings []Setting
	// Warnings and Faults name their option, and quote no value that may be secret.
	Warnings, Faults []string
}

// Setting is a value for a key of the pool.
type Setting struct {
	// Option is the name of the option that gives it.
	Option string
	// Key is as in a file, with a dot after its section.
	Key string
	// Text is the value as a file would have it.
	Text string
	// Fallback says that any other value for the key wins.
	Fallback bool
	// Warning, if not empty, is due when a fallback is used.
	Warning string
}

// option is one name=value of a connection string.
type option struct {
	written string // the name as its author wrote it
	name    string // without the prefix for the monitors
	value   string
}

// translation is the work on the options of a pool, or on those of its monitors.
type translation struct {
	*Result
	engine    dsn.Engine
	origin    dsn.Origin
	options   []option
	pool      *translation // nil unless the options are the monitors'
	driver    url.Values
	fallbacks url.Values // driver options that apply unless they are given
	tls       tlsWishes
	plugins   []string
}

// Translate reads the options of a connection string, and leaves them unchanged.
func Translate(engine dsn.Engine, options url.Values, origin dsn.Origin) Result {
	result := Result{Driver: url.Values{}, Monitoring: url.Values{}}
	pool := translation{Result: &result, engine: engine, origin: origin, driver: result.Driver}
	monitors := translation{Result: &result, engine: engine, origin: origin, driver: result.Monitoring, pool: &pool}
	for _, name := range slices.Sorted(maps.Keys(options)) {
		o := option{name, name, options.Get(name)}
		if rest, ok := forMonitors(name); ok {
			o.name = rest
			monitors.options = append(monitors.options, o)
		} else {
			pool.options = append(pool.options, o)
		}
	}
	if origin.Balancing != "" {
		pool.warn("the URL's %s is ignored: %s", origin.Balancing, whoBalances)
	}
	pool.tls.named = inherited(origin)["sslmode"].Value
	pool.run()
	monitors.tls = tlsWishes{pool: result.Driver, named: pool.tls.named}
	monitors.run()
	var given, fallbacks []Setting
	for _, s := range result.Settings {
		if s.Fallback {
			fallbacks = append(fallbacks, s)
		} else {
			given = append(given, s)
		}
	}
	result.Settings = append(given, fallbacks...)
	return result
}

// forMonitors cuts the prefix off monitoring.NAME, or the AWS wrappers' monitoring-NAME.
func forMonitors(name string) (rest string, ok bool) {
	const size = len("monitoring.")
	if len(name) <= size || !slices.Contains([]string{"monitoring.", "monitoring-"}, strings.ToLower(name[:size])) {
		return "", false
	}
	if strings.EqualFold(name[size:], "timeout") {
		return "connect_timeout", true
	}
	return name[size:], true
}

func (t *translation) run() {
	t.fallbacks = url.Values{}
	for _, o := range t.options {
		if err := ruleFor(t.engine, o.name)(t, o); err != nil {
			t.Faults = append(t.Faults, fmt.Sprintf("option %s: %v", o.written, err))
		}
	}
	if err := t.tls.settle(t.engine, t.driver); err != nil {
		t.Faults = append(t.Faults, err.Error())
	}
	for name, value := range t.fallbacks {
		if !t.driver.Has(name) {
			t.driver[name] = value
		}
	}
}

// inForce returns the options of this translation, and for the monitors then the pool's.
func (t *translation) inForce() []option {
	if t.pool == nil {
		return t.options
	}
	return slices.Concat(t.options, t.pool.options)
}

// has reports whether one of these options is in force.
func (t *translation) has(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool {
		_, ok := t.lookup(name)
		return ok
	})
}

// lookup returns the value of another option that is in force.
func (t *translation) lookup(name string) (string, bool) {
	for _, o := range t.inForce() {
		if strings.EqualFold(o.name, name) {
			return o.value, true
		}
	}
	return "", false
}

func (t *translation) warn(format string, args ...any) {
	t.Warnings = append(t.Warnings, fmt.Sprintf(format, args...))
}

// set adds a setting of the pool. Of those the monitors have only their own connect_timeout.
func (t *translation) set(o option, s Setting) {
	if t.pool != nil && s.Key != "connect_timeout" {
		t.warn("option %s is ignored: %s is set for the whole pool", o.written, s.Key)
		return
	}
	if t.pool != nil {
		s.Key = "monitoring." + s.Key
	}
	s.Option = o.written
	t.Settings = append(t.Settings, s)
}

// setDriver adds an option of the driver, unless that has another value.
func (t *translation) setDriver(name, value string) error {
	if t.driver.Has(name) && t.driver.Get(name) != value {
		return errGivenTwice(name)
	}
	t.driver.Set(name, value)
	return nil
}

func errGivenTwice(what string) error {
	return fmt.Errorf("%s is given two different values; keep one", what)
}
