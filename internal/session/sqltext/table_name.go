package sqltext

import (
	"fmt"
	"regexp"
	"strings"
)

var namePart = regexp.MustCompile(`^\w+$`)

// SplitTableName returns the one or two parts of name or schema.name. They need no escaping on either engine.
func SplitTableName(name string) ([]string, error) {
	parts := strings.Split(name, ".")
	for _, part := range parts {
		if len(parts) > 2 || len(part) > 63 || !namePart.MatchString(part) {
			return nil, fmt.Errorf("table %q: want name or schema.name, each of 1 to 63 ASCII letters, digits or _", name)
		}
	}
	return parts, nil
}
