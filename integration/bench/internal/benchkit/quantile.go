package benchkit

import (
	"cmp"
	"slices"
)

// Quantile returns the value at the fraction q of the sorted values. There must be at least one.
func Quantile[T cmp.Ordered](values []T, q float64) T {
	return slices.Sorted(slices.Values(values))[int(q*float64(len(values)-1)+0.5)]
}
