package alias

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

// reference matches the escape $${, a ${VAR}, or a ${ that starts neither.
var reference = regexp.MustCompile(`\$\$\{|\$\{(?:([A-Za-z_]\w*)\})?`)

// expand cuts text at its variables and looks them up. What a variable holds
// is not expanded again.
func expand(text string) ([]dsn.Piece, error) {
	var pieces []dsn.Piece
	var unset []string
	done, size := 0, 0
	for _, at := range reference.FindAllStringSubmatchIndex(text, -1) {
		pieces = append(pieces, dsn.Piece{Text: text[done:at[0]]})
		done = at[1]
		if text[at[0]:at[1]] == "$${" {
			pieces = append(pieces, dsn.Piece{Text: "${"})
			continue
		}
		if at[2] < 0 {
			return nil, errors.New("a ${ starts no variable; write ${NAME} with letters, digits and _ only, or $${ for a literal ${")
		}
		name := text[at[2]:at[3]]
		value, ok := os.LookupEnv(name)
		if !ok && len(unset) < maxProblems && !slices.Contains(unset, name) {
			unset = append(unset, name)
		}
		if size += len(value); size > maxSize {
			return nil, errors.New("its variables add up to more than 1 MiB")
		}
		pieces = append(pieces, dsn.Piece{Text: value, Variable: true})
	}
	switch len(unset) {
	case 0:
		return append(pieces, dsn.Piece{Text: text[done:]}), nil
	case 1:
		return nil, fmt.Errorf("the environment variable %s is not set; set it, or write $${ for a literal ${", unset[0])
	}
	return nil, fmt.Errorf("the environment variables %s are not set; set them, or write $${ for a literal ${", strings.Join(unset, ", "))
}

// concat joins pieces that need no escaping.
func concat(pieces []dsn.Piece) (string, error) {
	var out strings.Builder
	for _, piece := range pieces {
		out.WriteString(piece.Text)
	}
	return out.String(), nil
}
