package replay

import (
	"context"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// table is what the server says of the one that an INSERT fills.
type table struct {
	// columns are by their folded names.
	columns map[string]column
	// onlyUniqueIndex has the columns of that, on MySQL. It is nil if there are several or none.
	onlyUniqueIndex []string
}

type column struct {
	// generator is that of its default.
	generator sqltext.Generator
	// guarded is true if a key that was drawn for it earlier can be given to a row now: the server
	// would refuse it if another row had got it, and hands out no key that is behind the counter.
	guarded bool
}

// postgresColumns lists those of a table. A sequence with a cache, or that goes down or round, may
// hand out lower values later. One that serves several columns may have given the key to another table.
const postgresColumns = `select a.attname, pg_catalog.pg_get_expr(d.adbin, d.adrelid),
	a.attidentity <> '' or pg_catalog.pg_get_expr(d.adbin, d.adrelid) ~ '^nextval[(]''([^'']|'''')*''::regclass[)]$',
	exists (select from pg_catalog.pg_index i
		where i.indrelid = a.attrelid and i.indisunique and i.indisvalid and i.indimmediate
		and i.indnkeyatts = 1 and i.indkey[0] = a.attnum and i.indpred is null)
	and exists (select from pg_catalog.pg_sequence s
		where s.seqcache = 1 and s.seqincrement > 0 and not s.seqcycle
		and s.seqrelid in (
			select refobjid from pg_catalog.pg_depend where classid = 'pg_catalog.pg_attrdef'::regclass and objid = d.oid
			union all
			select objid from pg_catalog.pg_depend
			where refclassid = 'pg_catalog.pg_class'::regclass and refobjid = a.attrelid and refobjsubid = a.attnum and deptype = 'i')
		and not exists (select from pg_catalog.pg_depend
			where refclassid = 'pg_catalog.pg_class'::regclass and refobjid = s.seqrelid
			and classid = 'pg_catalog.pg_attrdef'::regclass and objid is distinct from d.oid))
from pg_catalog.pg_attribute a left join pg_catalog.pg_attrdef d on d.adrelid = a.attrelid and d.adnum = a.attnum
where a.attnum > 0 and not a.attisdropped and a.attrelid = `

// describe needs no more privilege than the INSERT did. name is as that had it.
func describe(ctx context.Context, conn engine.Conn, dialect dsn.Engine, name string) (table, error) {
	if dialect == dsn.MySQL {
		return describeOnMySQL(ctx, conn, name)
	}
	rows, err := conn.Text(ctx, postgresColumns+sqltext.PostgresLiteral(name)+"::regclass")
	t := table{columns: map[string]column{}}
	for _, row := range rows {
		t.columns[row[0]] = column{generator: generatorFor(dialect, row[1], row[2] == "t"), guarded: row[3] == "t"}
	}
	return t, err
}

func generatorFor(dialect dsn.Engine, defaultValue string, counts bool) sqltext.Generator {
	if counts {
		return sqltext.Counter
	}
	return sqltext.GeneratorOf(dialect, defaultValue)
}

func describeOnMySQL(ctx context.Context, conn engine.Conn, name string) (table, error) {
	rows, err := conn.Text(ctx, "SHOW INDEX FROM "+name)
	if err != nil {
		return table{}, err
	}
	uniqueIndexes := map[string][]string{}
	for _, row := range rows {
		if nonUnique, index, part := row[1], row[2], row[4]; nonUnique == "0" {
			uniqueIndexes[index] = append(uniqueIndexes[index], sqltext.FoldName(dsn.MySQL, part))
		}
	}
	t, uniqueAlone := table{columns: map[string]column{}}, map[string]bool{}
	for _, parts := range uniqueIndexes {
		if len(parts) == 1 {
			uniqueAlone[parts[0]] = true
		}
		if len(uniqueIndexes) == 1 {
			t.onlyUniqueIndex = parts
		}
	}
	rows, err = conn.Text(ctx, "SHOW COLUMNS FROM "+name)
	for _, row := range rows {
		field, defaultValue, extra := sqltext.FoldName(dsn.MySQL, row[0]), row[4], row[5]
		t.columns[field] = column{generator: generatorFor(dsn.MySQL, defaultValue, strings.Contains(extra, "auto_increment")), guarded: uniqueAlone[field]}
	}
	return t, err
}
