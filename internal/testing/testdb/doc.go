// Package testdb starts real PostgreSQL, MariaDB and MySQL servers for tests, the
// demo and benchmarks, and breaks them on request.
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
// Servers listen on loopback and keep their files in a temporary folder, which in
// a test is in memory if there is room. When the caller is root they run as "nobody".
// It needs PostgreSQL 14, MariaDB 10.11 or MySQL 5.7, or later, and is tested on
// Linux only.
//
// # Which servers
//
// By default they are the system's PostgreSQL and MariaDB. The environment variables
// STANDFAST_TEST_POSTGRES_BIN and STANDFAST_TEST_MYSQL_BIN each name a folder of
// programs to use instead. The second may hold MariaDB or MySQL: see [MySQLVersion].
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
