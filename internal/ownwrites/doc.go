// Package ownwrites sends a read to a host that has the writes which it must see.
//
// Package bookmark records what a request has written, and package position compares places in
// a log. This package finds out where the writer and the readers stand, and chooses the host.
// Start at [Read.Acquire]. Reads that must wait share one poll of each reader, in waitlist.go.
package ownwrites
