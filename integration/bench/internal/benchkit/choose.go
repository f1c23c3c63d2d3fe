package benchkit

import (
	"fmt"
	"slices"
	"strings"
)

// Names lists all, in the form that [Choose] reads.
func Names[T fmt.Stringer](all []T) string {
	var list []string
	for _, item := range all {
		list = append(list, item.String())
	}
	return strings.Join(list, ",")
}

// Choose returns the items in a list of names, in the order of all.
func Choose[T fmt.Stringer](what, list string, all []T) ([]T, error) {
	wanted := strings.Split(strings.ReplaceAll(strings.ToLower(list), " ", ""), ",")
	for _, name := range wanted {
		if !slices.ContainsFunc(all, func(item T) bool { return item.String() == name }) {
			return nil, fmt.Errorf("unknown %s %q: choose from %s", what, name, Names(all))
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(item T) bool { return !slices.Contains(wanted, item.String()) }), nil
}
