// Package phrase helps to word messages: counts, and the name that a user probably meant.
package phrase

import "strings"

// maxLength bounds the work: nobody types a longer name by hand.
const maxLength = 128

// Closest returns the entry of among that is most like name, and false if none
// is near enough to be a slip of the hand. Letter case is ignored. Of equally
// near entries it takes the first in sorted order, so among may be in any order.
func Closest(name string, among []string) (string, bool) {
	typed := []rune(strings.ToLower(name))
	if len(typed) == 0 || len(typed) > maxLength {
		return "", false
	}
	best, found := "", false
	limit := min(max(len(typed)/3, 1), 3)
	for _, entry := range among {
		known := []rune(strings.ToLower(entry))
		if len(known) > len(typed)+limit || len(known) < len(typed)-limit {
			continue
		}
		if d := distance(typed, known); d < limit || d == limit && (!found || entry < best) {
			best, found, limit = entry, true, d
		}
	}
	return best, found
}

// distance counts the insertions, deletions, replacements and swaps of
// neighbours that turn a into b.
func distance(a, b []rune) int {
	older, last, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range last {
		last[j] = j
	}
	for i := range a {
		row[0] = i + 1
		for j := range b {
			replace := last[j]
			if a[i] != b[j] {
				replace++
			}
			row[j+1] = min(replace, last[j+1]+1, row[j]+1)
			if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				row[j+1] = min(row[j+1], older[j-1]+1)
			}
		}
		older, last, row = last, row, older
	}
	return last[len(b)]
}
