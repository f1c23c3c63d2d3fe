package audit

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"testing"
	"testing/slogtest"

	"github.com/stretchr/testify/require"
)

func TestHandlerPassesSlogtest(t *testing.T) {
	var last Entry
	slogtest.Run(t, func(*testing.T) slog.Handler {
		h := new(Logger).Handler(nil).(*handler)
		h.log = func(_ context.Context, e Entry) error {
			last = e
			return nil
		}
		return h
	}, func(*testing.T) map[string]any {
		last.Details[slog.MessageKey] = last.Action
		if !last.Time.IsZero() {
			last.Details[slog.TimeKey] = last.Time
		}
		return last.Details
	})
}

func TestHandlerFillsTheEntry(t *testing.T) {
	run(t, nil, func(r *rig) {
		log := slog.New(r.loggers["Security"].Handler(nil)).With("actor", "service", "n", 1)
		log.Debug("ignored")
		log.Warn("login", "actor", "u17", "resource", 7, "outcome", "denied", "n", 2, "f", math.NaN(), "p", panicky{},
			slog.Group("g", "actor", "inner", "err", errors.New("no")))
		require.Len(r, r.db.attempts(), 1)
		e := r.db.attempts()[0][0]
		require.Equal(r, []string{"u17", "login", "7", "denied"}, []string{e.Actor, e.Action, e.Resource, e.Outcome})
		require.JSONEq(r, `{"level": "WARN", "actor": "service", "n": 1, "n#2": 2, "p": "!ERROR: panic: no",
			"f": "!ERROR: json: unsupported value: NaN", "g": {"actor": "inner", "err": "no"}}`, string(e.Details))
	})
}
