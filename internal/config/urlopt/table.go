package urlopt

import (
	"slices"
	"strings"
	"sync"

	"github.com/standfast-db/standfast/internal/dsn"
)

// table holds the options of one ecosystem.
type table struct {
	engine dsn.Engine // empty for both
	rows   []row
}

// row gives one rule to some options.
type row struct {
	// names has spaces between them. Letter case does not count. Underscores do,
	// as tcp_nodelay is a variable of the server and tcpNoDelay is not, except in a
	// name that starts with "~".
	names string
	rule  rule
}

var tables = []table{libpq, libpqPostgres, goDrivers, pgJDBC, connectorJ, mariaDBConnector, prisma, awsWrappers, frameworks, mysqlFrameworks}

// has reports whether a row has this name. It does not match the names that start with "~".
func (t table) has(name string) bool {
	return slices.ContainsFunc(t.rows, func(r row) bool { return slices.Contains(strings.Fields(exactly(r.names)), exactly(name)) })
}

// spelling is how an option is looked up.
type spelling struct {
	engine dsn.Engine
	name   string
}

func exactly(name string) string { return strings.ToLower(name) }

// loosely gives the same text for failoverMode and failover_mode.
func loosely(name string) string { return "~" + strings.ReplaceAll(fold(name), "_", "") }

// eachName calls visit for each name in the tables, once for each engine that it is for.
func eachName(visit func(engine dsn.Engine, name string, r rule)) {
	for _, engine := range []dsn.Engine{dsn.Postgres, dsn.MySQL} {
		for _, table := range tables {
			if table.engine != "" && table.engine != engine {
				continue
			}
			for _, row := range table.rows {
				for name := range strings.FieldsSeq(row.names) {
					visit(engine, name, row.rule)
				}
			}
		}
	}
}

func spellingOf(engine dsn.Engine, name string) spelling {
	if rest, loose := strings.CutPrefix(name, "~"); loose {
		return spelling{engine, loosely(rest)}
	}
	return spelling{engine, exactly(name)}
}

var rules = sync.OnceValue(func() map[spelling]rule {
	all := map[spelling]rule{}
	eachName(func(engine dsn.Engine, name string, r rule) { all[spellingOf(engine, name)] = r })
	return all
})

func ruleFor(engine dsn.Engine, name string) rule {
	for _, spelled := range []string{exactly(name), loosely(name)} {
		if r, ok := rules()[spelling{engine, spelled}]; ok {
			return r
		}
	}
	return pass
}
