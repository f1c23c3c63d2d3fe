package sqltext

import (
	"bytes"
	"strings"
)

// finding is something that may stand anywhere in a statement.
type finding uint16

const (
	// innerWrite is a write's verb where a statement inside a WITH can start: next to a parenthesis.
	innerWrite finding = 1 << iota
	selectsInto
	nextValue
	analyzes
	autocommit
	namesSettings // PostgreSQL's view pg_settings, whose UPDATE is a SET
	diagnostics
	callsUnknown
	notifies
	setsConfig
	leavesState
	locksForTx
	writesFile
	writesLargeObject
	readsLastKey
)

// body looks for findings in a window of three tokens.
type body struct {
	found            finding
	last, beforeLast cue
	// name is the last token, if that is a name.
	name string
	// foreign is true if the latest name is quoted, or has a schema other than pg_catalog.
	foreign bool
	// table is true if the latest name has followed INTO, so that a parenthesis opens its columns.
	table bool
	// configDepth counts the open parentheses of a call of set_config.
	configDepth int
	// locks is what its function calls do to the session's locks.
	locks Locks
}

func (b *body) has(some finding) bool { return b.found&some != 0 }

func (b *body) note(f finding, holds bool) {
	if holds {
		b.found |= f
	}
}

func (b *body) see(t token, postgres bool) {
	now := cueOf(t)
	if now == cueWriteVerb && b.last != cueStart && b.last != cueOpen && b.last != cueClose {
		now = cueNone // no statement starts here, as in FOR UPDATE
	}
	switch {
	case b.last == cueWriteVerb && now != cueOpen: // not the function replace
		b.found |= innerWrite
	case b.last == cueInto && b.beforeLast != cueWriteVerb:
		b.seeTarget(t, postgres)
	}
	switch now {
	case cueValue:
		b.note(nextValue, b.last == cueNext)
	case cueAnalyze:
		b.found |= analyzes
	case cueAutocommit:
		b.found |= autocommit
	case cueSettings:
		b.found |= namesSettings
	case cueCounter:
		b.note(diagnostics, !b.table && (b.last == cueAt || b.last == cueDot))
	case cueAssign: // only MySQL has this token
		b.found |= leavesState
	case cueOpen:
		b.open()
	case cueClose:
		b.close()
	}
	if b.name = ""; t.isName() {
		qualified := b.last == cueDot
		b.name, b.foreign = t.text, t.kind == quotedName || qualified && b.beforeLast != cueCatalog
		b.table = b.last == cueInto || qualified && b.table
	}
	b.beforeLast, b.last = b.last, now
}

// seeTarget takes the token after the INTO of a SELECT.
func (b *body) seeTarget(t token, postgres bool) {
	if postgres {
		b.found |= selectsInto
		b.note(leavesState, t.names("temp", "temporary", "local", "global", "table", "pg_temp"))
		return
	}
	b.note(leavesState, t.isSign("@"))
	b.note(writesFile, t.is("outfile", "dumpfile"))
}

func (b *body) open() {
	if b.configDepth > 0 {
		b.configDepth++
	}
	if b.name != "" && !b.table {
		b.seeCall(b.name)
	}
}

func (b *body) close() {
	if b.configDepth > 0 {
		b.configDepth--
		untilTxEnds := b.beforeLast == cueComma && b.last == cueTrue
		b.note(leavesState, b.configDepth == 0 && !untilTxEnds)
	}
}

// maxName is the length of the longest name that either engine allows.
const maxName = 64

// seeCall takes a name before a parenthesis. A user's function that is named after an advisory
// lock or a notification is taken to wrap one.
func (b *body) seeCall(text string) {
	var buffer [maxName]byte
	name := lower(buffer[:], text)
	if neverWrites[string(name)] && !b.foreign {
		return
	}
	b.found |= callsUnknown
	switch string(name) {
	case "set_config":
		b.note(leavesState, b.configDepth > 0) // one inside another is not followed
		b.found, b.configDepth = b.found|setsConfig, max(b.configDepth, 1)
	case "get_lock", "service_get_read_locks", "service_get_write_locks":
		b.found |= leavesState
		b.locks.take()
	case "release_lock":
		b.locks.free()
	case "release_all_locks", "service_release_locks", "pg_advisory_unlock_all":
		b.locks = Locks{FreesAll: true}
	case "row_count", "found_rows":
		b.found |= diagnostics
	case "currval", "lastval":
		b.found |= readsLastKey
	case "lo_get":
	default:
		b.note(writesLargeObject, string(name) == "lowrite" || bytes.HasPrefix(name, []byte("lo_")))
		if bytes.Contains(name, []byte("advisory_lock")) {
			b.found |= leavesState
			b.locks.take()
		} else if bytes.Contains(name, []byte("advisory_unlock")) {
			b.locks.free()
		}
		b.note(locksForTx, bytes.Contains(name, []byte("advisory_xact_lock")))
		b.note(notifies, bytes.Contains(name, []byte("notify")))
	}
}

// neverWrites holds the keywords and the usual built-in functions that stand before a parenthesis.
var neverWrites = func() map[string]bool {
	words := map[string]bool{}
	for word := range strings.FieldsSeq(`
		select distinct from join lateral on using where and or not in exists any all some between like as materialized
		by having over filter group union intersect except case when then else values row array limit offset index against match
		count sum min max avg array_agg string_agg group_concat json_agg jsonb_agg json_build_object jsonb_build_object to_char row_number rank
		cast convert char varchar decimal numeric coalesce nullif ifnull if greatest least abs round floor
		lower upper length concat substring substr trim replace now date date_trunc extract unnest generate_series
		version database current_database current_schema current_setting inet_server_port pg_is_in_recovery pg_backend_pid
		connection_id pg_sleep sleep`) {
		words[word] = true
	}
	return words
}()
