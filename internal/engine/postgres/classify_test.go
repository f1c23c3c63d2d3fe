package postgres

import (
	"io"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/engine"
)

func TestLastWords(t *testing.T) {
	pooler := func(message string) error { return &pgconn.PgError{Code: "08P01", Message: message} }
	for want, errs := range map[engine.Loss][]error{
		engine.Kept:   {io.EOF},
		engine.Killed: {&pgconn.PgError{Code: "57P01", Routine: "ProcessInterrupts"}},
		engine.Cut: {
			&pgconn.PgError{Code: "57P01", Routine: "quickdie"}, &pgconn.PgError{Code: "57P05"},
			pooler("client_idle_timeout"), pooler("server shutting down"),
		},
		engine.Crashed: {&pgconn.PgError{Code: "57P02"}, pooler("server conn crashed?")},
		engine.TimedOut: {
			&pgconn.PgError{Code: "25P03"}, &pgconn.PgError{Code: "25P04"},
			pooler("query_timeout"), pooler("query timeout"), pooler("query_wait_timeout"), pooler("idle transaction timeout"),
		},
	} {
		for _, err := range errs {
			assert.Equal(t, want, new(Driver).LastWords(err), err)
		}
	}
}

func TestOnlyAnInternalErrorAboutATypeIsAnOutdatedStatement(t *testing.T) {
	for message, want := range map[string]engine.Class{"cache lookup failed for type 16390": engine.Conflict, "unexpected chunk number": engine.SQL} {
		assert.Equal(t, want, new(Driver).Classify(&pgconn.PgError{Code: "XX000", Message: message}))
	}
}

func TestLongTextsAreCachedUpToABoundInBytes(t *testing.T) {
	var texts longTexts
	text := func(i int) string { return strings.Repeat(" ", 256<<10+i) }
	admitted := 0
	for i := range 100 {
		if texts.admit(text(i), &engine.Prepared{}) {
			admitted++
		}
	}
	assert.Equal(t, maxLongTexts/(256<<10), admitted)
	assert.True(t, texts.admit(text(0), &engine.Prepared{}), "one that pgx has already")
	assert.False(t, texts.admit(text(0), &engine.Prepared{Types: "other"}), "which pgx would cache once more")
	assert.True(t, texts.admit("select 1", &engine.Prepared{}))
}
