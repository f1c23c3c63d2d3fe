package dsn

// Origin is what is known of a connection string besides its [Source].
type Origin struct {
	// Scheme is a URL's, in lower case and without JDBC's prefixes. The other forms have none.
	Scheme string
	// JDBC says that the URL starts with jdbc:.
	JDBC bool
	// Balancing is the word by which a JDBC URL asks to spread calls, as in jdbc:mysql:loadbalance://.
	Balancing string
	// Environment holds what a PostgreSQL string's service and the PG* variables say.
	// It is filled for a JDBC URL too, as pgx reads them whatever the URL was.
	Environment Environment
	// Completed says that a host or a port has come from the environment.
	Completed bool
}
