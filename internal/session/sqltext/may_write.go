package sqltext

import (
	"strings"

	"github.com/standfast-db/standfast/internal/config/dsn"
)

// MayWrite reports whether query may change rows. It says yes to a read that calls a function
// which it does not know. It cannot see into a view.
func MayWrite(engine dsn.Engine, query string) bool {
	first, _ := Word(engine, query)
	switch {
	case WorkOf(engine, query)&^(Configures|Notifies) != Reads:
		return true
	case Among(first, "explain") && containsFold(query, "analy"): // which runs the statement
		return true
	case engine == dsn.Postgres && containsFold(query, "into"), follows(engine, query, "next", "value"):
		return true
	}
	return CallsUnknown(engine, query)
}

// CallsUnknown reports whether query may call a function other than the usual built-in ones.
func CallsUnknown(engine dsn.Engine, query string) bool {
	return calls(engine, query, func(name string) bool { return !neverWrites[strings.ToLower(name)] })
}

// calls reports whether a name that matches stands before a parenthesis.
func calls(engine dsn.Engine, query string, matches func(name string) bool) bool {
	if !strings.Contains(query, "(") {
		return false
	}
	for name := ""; query != ""; {
		if rest, skipped := skipComment(engine, query); skipped {
			query = rest
			continue
		}
		rest := skipToken(engine, query)
		token := query[:len(query)-len(rest)]
		switch query = rest; {
		case isSeparator(token[0]):
		case token == "(" && name != "" && matches(name):
			return true
		case token == "." && Among(name, "pg_catalog"):
			name = ""
		case token == ".", strings.HasSuffix(name, "."):
			name += token
		case inName(rune(token[0])), token[0] == '"', token[0] == '`':
			name = token
		default:
			name = ""
		}
	}
	return false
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
