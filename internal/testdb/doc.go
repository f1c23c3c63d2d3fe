// Package testdb starts real PostgreSQL and MariaDB servers for tests, the demo
// and benchmarks, and breaks them on request.
//
//	c, err := testdb.Start(ctx, dsn.Postgres, testdb.Options{Nodes: 2})
//	defer c.Close()
//	url := c.URL()                // for the code under test
//	err = c.Nodes[0].Freeze()     // the primary goes silent
//	err = c.Nodes[1].Promote(ctx) // the standby takes over
//
// A [Proxy] breaks single connections at a chosen byte. A [Sandbox] runs any
// other server, such as PgBouncer, with the same cleanup as a cluster.
//
// Servers listen on loopback and keep their files in a temporary folder. When
// the caller is root they run as "nobody". It needs PostgreSQL 14 or MariaDB
// 10.11 or later, and is tested on Linux only.
//
// # Cleanup
//
// Each server runs under a supervisor process, and each folder has a janitor
// process. Both are copies of the running program, diverted by this package's
// init function, and both wait for a pipe to close. The kernel closes it however
// the program ends, so Ctrl-C and kill -9 clean up just as Close does.
//
// One thing is kept: an initialised data folder per server version, under
// "standfast" in [os.UserCacheDir]. It is safe to delete between runs.
//
// A cluster owns a few goroutines until it is closed. A test that looks for
// leaks should note the current ones after [Start].
package testdb
