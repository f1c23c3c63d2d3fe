// Package benchkit has what the benchmark commands share.
package benchkit
