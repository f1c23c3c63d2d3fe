// Package compat holds what the releases promised and "make api" cannot see:
// config keys, URL options, commands, flags, exit codes, JSON keys, routes and
// metrics. It starts no database. Package withserver has the tests that need one,
// and uses the helpers that are exported here.
//
// The lists here are written out, so that they do not follow a change in the
// code. Adding a key or a flag passes. Removing or renaming one, or changing its
// type, fails. Then mend the code and not the list, because users' files, scripts
// and dashboards have the old name. At a release, add what is new, and leave the
// files in testdata as they are.
package compat
