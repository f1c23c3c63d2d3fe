// Package status shows the state of a registry over HTTP, to people and to
// programs.
//
//	mux.Handle("/status/", http.StripPrefix("/status", status.Handler(reg, trail)))
//
// The routes, below the prefix:
//
//	/               a page that refreshes itself and loads nothing else
//	/status.json    aliases, pools, hosts, holders, audit counters and recent events
//	/ready/{alias}  200 if the alias has a suitable host, 503 if not, 404 if unknown
//
// With ?statements=1 the first two also show the latest statement of each caller who
// holds a connection, without its literals.
//
// An alias whose host is overloaded or stalled counts as ready: another instance of the
// service would fare no better.
//
// Only GET and HEAD are allowed. No request changes anything or reaches a
// database: the answers come from what the monitors last saw.
//
// The handler shows no password. It does show host names, user names and errors,
// and asks nobody to log in, so serve it to operators only.
//
// Routes and JSON keys will not be renamed or removed. Later releases may add
// some. docs/operations.md lists the keys.
package status
