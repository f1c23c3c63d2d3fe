package urlopt

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

// sslModes are the values of sslmode, from the weakest to the strictest.
var sslModes = []string{"disable", "allow", "prefer", "require", "verify-ca", "verify-full"}

func stricter(a, b string) bool { return slices.Index(sslModes, a) > slices.Index(sslModes, b) }

// tlsWishes collects what the options say about sslmode, besides the mode itself.
type tlsWishes struct {
	inherited string // the pool's mode, when the options are the monitors'
	switched  string // the mode of a switch such as useSSL, which counts if no mode is named
	least     string // the strictest mode that an option demands
	leastBy   string // that option
}

// settle gives the driver its sslmode. A demand makes the mode stricter, never weaker.
func (w tlsWishes) settle(engine dsn.Engine, driver url.Values) error {
	if w.switched != "" && !driver.Has("sslmode") {
		driver.Set("sslmode", w.switched)
	}
	switch mode := cmp.Or(modeOf(engine, driver), w.inherited); {
	case w.least != "" && mode == "disable":
		return fmt.Errorf("option %s: it needs TLS, which another option turns off; keep one of the two", w.leastBy)
	case stricter(w.least, mode):
		driver.Set("sslmode", w.least)
	}
	return nil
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

var sslMode = byMode(namedMode, cases{"": namedMode("")})

// switchTo is for a switch that gives way to a named mode, as in JDBC.
func switchTo(mode string) rule {
	return func(t *translation, _ option) error {
		if stricter(mode, t.tls.switched) {
			t.tls.switched = mode
		}
		return nil
	}
}

// sslSwitch is for ssl and useSSL, which also take the name of a mode.
func sslSwitch(ifOn, ifOff string) rule {
	ignoreEmpty := ignore("it has no value; write sslmode=verify-full to verify the server")
	return byMode(switchTo, cases{on: switchTo(ifOn), off: switchTo(ifOff), "": byEngine(ignoreEmpty, switchTo("verify-full"))})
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
