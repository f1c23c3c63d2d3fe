package phrase

import "fmt"

// Count returns n with the right form of its noun: "1 entry" or "2 entries".
func Count[N int | int64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}
