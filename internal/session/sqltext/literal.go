package sqltext

import "strings"

var escaper = strings.NewReplacer(`\`, `\\`, `'`, `''`)

// PostgresLiteral quotes text, in a way that holds whatever standard_conforming_strings is.
func PostgresLiteral(text string) string { return "E'" + escaper.Replace(text) + "'" }
