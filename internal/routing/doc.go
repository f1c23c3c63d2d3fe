// Package routing is the machinery that package failover describes: it turns
// views into routes, makes callers wait for one, and builds the three errors.
package routing
