// Package compat holds what the last release promised and "make api" cannot
// see: config keys, commands, flags, exit codes, JSON keys, routes and metrics.
//
// The lists here are written out by hand, so that they do not follow a change
// in the code. Adding a key or a flag passes. Removing or renaming one, or
// changing its type, fails. Then mend the code and not the list, because users'
// files, scripts and dashboards have the old name. At a release, add what is new.
package compat
