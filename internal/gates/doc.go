// Package gates is the machinery that package failfast describes: the gate of
// an alias, and the watcher that trips and clears it.
package gates
