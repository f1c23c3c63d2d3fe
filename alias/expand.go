package alias

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

// reference matches the escape $${, a ${VAR} or ${VAR:-default}, or a ${ that
// starts none of these.
var reference = regexp.MustCompile(`\$\$\{|\$\{(?:([A-Za-z_]\w*)(?::-([^{}]*))?\})?`)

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
			return nil, errors.New("a ${ starts no variable; write ${NAME} or ${NAME:-default}, with letters, digits and _ in the name and no braces in the default, or $${ for a literal ${")
		}
		name := text[at[2]:at[3]]
		value, ok := os.LookupEnv(name)
		if hasDefault := at[4] >= 0; hasDefault && value == "" {
			value, ok = text[at[4]:at[5]], true
		}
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

// expandHome puts the home folder in place of a leading "~".
func (r *report) expandHome(p path, name string) string {
	rest, ok := strings.CutPrefix(name, "~")
	if !ok || rest != "" && !os.IsPathSeparator(rest[0]) && rest[0] != '/' {
		return name
	}
	home, err := os.UserHomeDir()
	if err != nil {
		r.warn(p, `"~" is taken as a folder of that name, because %v`, err)
		return name
	}
	return filepath.Join(home, rest)
}
