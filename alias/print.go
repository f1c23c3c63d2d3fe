package alias

import (
	"encoding/json"
	"fmt"
	"maps"

	"github.com/standfast-db/standfast/internal/dsn"
)

// These have the same fields but no methods, so they print in the usual way.
// log/slog needs nothing more: its handlers use fmt and encoding/json.
type (
	redactedPool       Pool
	redactedMonitoring Monitoring
)

// Format prints p with its passwords hidden.
func (p Pool) Format(f fmt.State, verb rune) {
	_, _ = fmt.Fprintf(f, fmt.FormatString(f, verb), p.redacted())
}

// MarshalJSON encodes p with its passwords hidden.
func (p Pool) MarshalJSON() ([]byte, error) { return json.Marshal(p.redacted()) }

// Format prints m with its passwords hidden.
func (m Monitoring) Format(f fmt.State, verb rune) {
	_, _ = fmt.Fprintf(f, fmt.FormatString(f, verb), m.redacted())
}

// MarshalJSON encodes m with its passwords hidden.
func (m Monitoring) MarshalJSON() ([]byte, error) { return json.Marshal(m.redacted()) }

func (p Pool) redacted() redactedPool {
	p.URL = dsn.Redact(p.URL)
	return redactedPool(p)
}

func (m Monitoring) redacted() redactedMonitoring {
	m.Options = maps.Clone(m.Options)
	for key := range m.Options {
		if dsn.Secret(key) {
			m.Options[key] = dsn.Hidden
		}
	}
	return redactedMonitoring(m)
}
