package urlopt

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

// sslModes are the values of sslmode, from the weakest to the strictest.
var sslModes = []string{"disable", "allow", "prefer", "require", "verify-ca", "verify-full"}

func stricter(a, b string) bool { return slices.Index(sslModes, a) > slices.Index(sslModes, b) }

func strictest(a, b string) string {
	if stricter(b, a) {
		return b
	}
	return a
}

// tlsWishes collects what the options say about sslmode, besides the mode itself.
type tlsWishes struct {
	pool      url.Values // the pool's driver options, when these are the monitors'
	named     string     // the mode that the environment or the pool names, which no switch or demand lowers
	switched  string     // the mode of a switch such as useSSL, which counts if sslmode is not given
	exact     bool       // the switch holds the name of a mode, not true or false
	least     string     // the strictest mode that an option demands
	leastBy   string     // that option
	unlessOff string     // the strictest mode that an option demands if TLS is not turned off
}

// settle gives the driver its sslmode. A demand makes the mode stricter, never weaker.
func (w *tlsWishes) settle(engine dsn.Engine, driver url.Values) error {
	if driver.Has("sslmode") {
		w.named = modeOf(engine, driver)
	} else if w.exact {
		w.named = w.switched
		driver.Set("sslmode", w.switched)
	} else if w.switched != "" {
		driver.Set("sslmode", w.modeOfSwitch(engine))
	}
	all := url.Values{}
	maps.Copy(all, w.pool)
	maps.Copy(all, driver)
	switch mode, least := modeOf(engine, all), strictest(w.least, w.unlessOff); {
	case mode == "disable" && w.least != "":
		return fmt.Errorf("option %s: it needs TLS, which another option turns off; keep one of the two", w.leastBy)
	case mode != "disable" && stricter(least, mode):
		driver.Set("sslmode", strictest(least, w.named))
	}
	return nil
}

// modeOfSwitch keeps a switch from lowering a mode that is named elsewhere. One that
// turns TLS on for the monitors also keeps all that the pool verifies.
func (w *tlsWishes) modeOfSwitch(engine dsn.Engine) string {
	if stricter(w.switched, "prefer") {
		return strictest(strictest(w.switched, w.named), modeOf(engine, w.pool))
	}
	return strictest(w.switched, w.named)
}

// modeOf returns the mode that the driver's options name or imply, or "". To the
// MySQL engine a certificate without a mode means verify-full.
func modeOf(engine dsn.Engine, driver url.Values) string {
	if engine == dsn.MySQL && slices.ContainsFunc([]string{"sslmode", "sslrootcert", "sslcert"}, driver.Has) {
		return cmp.Or(driver.Get("sslmode"), "verify-full")
	}
	return driver.Get("sslmode")
}

// byMode reads any client's name for a mode, and applies the rule for libpq's name.
func byMode(apply func(mode string) rule, more cases) rule {
	more["disable|disabled"] = apply("disable")
	more["allow"] = apply("allow")
	more["prefer|preferred"] = apply("prefer")
	more["require|required|no-verify|trust"] = apply("require")
	more["verify-ca|verify_ca"] = apply("verify-ca")
	more["verify-full|verify_identity"] = apply("verify-full")
	return byValue(more)
}

func namedMode(mode string) rule { return driverOption("sslmode", mode) }

// An empty sslmode names no mode. It is prefer to pgx, and verify-full to the MySQL engine.
var sslMode = byMode(namedMode, cases{"": byEngine(switchTo("prefer"), namedMode(""))})

// switchTo is for a switch that gives way to a named mode, as in JDBC.
func switchTo(mode string) rule {
	return func(t *translation, _ option) error {
		t.tls.switched = strictest(t.tls.switched, mode)
		return nil
	}
}

// turnOn is for a switch that gives way only to a stricter named mode.
func turnOn(mode string) rule { return both(switchTo(mode), atLeast(mode)) }

// sslSwitch is for ssl and useSSL, which also take the name of a mode.
func sslSwitch(values cases) rule {
	return byMode(func(mode string) rule {
		return func(t *translation, o option) error {
			t.tls.exact = true
			return switchTo(mode)(t, o)
		}
	}, values)
}

// atLeast demands a mode or a stricter one.
func atLeast(mode string) rule {
	return func(t *translation, o option) error {
		if stricter(mode, t.tls.least) {
			t.tls.least, t.tls.leastBy = mode, o.written
		}
		return nil
	}
}

// unlessOff is atLeast, but gives way to an option that turns TLS off.
func unlessOff(mode string) rule {
	return func(t *translation, _ option) error {
		t.tls.unlessOff = strictest(t.tls.unlessOff, mode)
		return nil
	}
}

// tlsVersions is for a list of the versions that may be used. Go offers 1.2 and 1.3.
func tlsVersions(t *translation, o option) error {
	has := func(version string) bool { return strings.Contains(fold(o.value), version) }
	switch {
	case has("tlsv1.2") && has("tlsv1.3"):
		return nil
	case has("tlsv1.2"):
		return ignore("TLS 1.3 is offered as well as 1.2, and nothing older")(t, o)
	}
	return refuseTLS(t, o)
}
