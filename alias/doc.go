// Package alias reads and checks the configuration. It uses no network.
//
// A pool alias names one database, on one or more hosts. A functional alias
// names a purpose, and points at a pool alias. Services ask for the purpose,
// so an operator can move it without a change to their code.
//
//	pools:
//	  main:
//	    url: postgres://app:${DB_PASSWORD}@db1,db2/shop
//	    max_conns: 20
//	aliases:
//	  Orders: {pool: main}
//	  ISCoreAudit: {pool: main, fail_fast: true}
//	audit:
//	  alias: ISCoreAudit
//
// [Load] and [Parse] read YAML or JSON, or you can write a [Config] in Go.
// [Config.Resolve] shows the settings that will apply. Each reports all the
// mistakes that it finds, one to a line.
//
// # Files
//
// A key is the name of its field in snake case: MaxConns is max_conns. A
// duration needs a unit, as in 250ms or 5m. Leave a key out to get its default.
// Letter case does not matter in keys, names and modes, nor do spaces around a
// value. YAML anchors and merges work, and top-level keys that start with "x-"
// are ignored, so that they can hold anchors. A file is UTF-8 or UTF-16, and at
// most 1 MiB.
//
// ${VAR} in a value of a file is replaced by that environment variable, which
// must be set, unless a default follows: ${VAR:-default}. Write $${ for a literal
// ${. In a connection string the variable is escaped for its place, so store a
// password as it is. A variable that holds the whole string, or its hosts, is not
// escaped.
//
// # Connection strings
//
// A pool's URL takes these forms:
//
//	postgres://app:password@db1:5432,[::1]:5433/shop?sslmode=verify-full
//	postgresql:///shop?host=/var/run/postgresql
//	host=db1,db2 user=app password='two words' dbname=shop
//	mysql://app:password@db1,db2/shop
//	mariadb://app@localhost/shop?socket=/run/mysqld/mysqld.sock
//	app:password@tcp(db1:3306)/shop?parseTime=true
//
// A key of the pool may be an option too, as in max_conns=20 or
// failover.timeout=1m. The options of libpq, pgxpool, the JDBC drivers, Prisma and
// the AWS wrappers are translated, ignored with a warning, or refused, as
// docs/connection-strings.md lists. Any other goes to the driver. It is an error to
// give one setting two different values. [FromURL] makes a whole Config from one string.
//
// # Passwords
//
// A Config or Pool hides its passwords when it is printed with fmt, log/slog or
// encoding/json. So its JSON is for people, and cannot be loaded again. fmt
// gives a type no say under %p and %w, or inside an unexported field.
package alias
