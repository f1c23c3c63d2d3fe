// Package held reads a call's results ahead of its caller, and shows them later as the driver
// would have. While the caller has seen none of them, the call can still be made again.
package held

import (
	"bytes"
	"slices"
)

// FirstRow is the limit that reads up to the first row, which shows that the server has
// answered. Other limits are in bytes, and zero reads nothing ahead.
const FirstRow = 1

// lengthBytes is about what a row, a number or the length of a text takes on the wire.
const lengthBytes = 6

// buffer holds the rows of one result. V is the type of their values.
type buffer[V any] struct {
	rows [][]V
	// peeked is true if the driver stands on a further row, which did not fit.
	peeked bool
}

// fill copies rows for as long as they fit in room, which it lessens. next returns a row that
// lasts until its next call, or false at the end. fill reports whether it has stopped before that.
func (b *buffer[V]) fill(room *int, next func() ([]V, bool)) (more bool) {
	for row, ok := next(); ok; row, ok = next() {
		size := sizeOf(row)
		if b.peeked = size > *room; b.peeked {
			return true
		}
		*room -= size
		row = slices.Clone(row)
		for i, value := range row {
			if inDriver, ok := any(value).([]byte); ok {
				row[i] = any(bytes.Clone(inDriver)).(V)
			}
		}
		b.rows = append(b.rows, row)
	}
	return false
}

func sizeOf[V any](row []V) int {
	size := lengthBytes * (len(row) + 1)
	for _, value := range row {
		switch value := any(value).(type) {
		case []byte:
			size += len(value)
		case string:
			size += len(value)
		}
	}
	return size
}

// place is where the next row is.
type place uint8

const (
	inBuffer place = iota
	atDriver       // the driver stands on it
	unread
)

// next returns the row too if it is inBuffer.
func (b *buffer[V]) next() (row []V, where place) {
	switch {
	case len(b.rows) > 0:
		row, b.rows[0], b.rows = b.rows[0], nil, b.rows[1:]
		return row, inBuffer
	case b.peeked:
		b.peeked = false
		return nil, atDriver
	}
	return nil, unread
}
