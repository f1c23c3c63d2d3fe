package workload

import (
	"context"
	"database/sql"
)

// The upserts are those that GORM sends for an association. If the key is taken, they overwrite that row.
const (
	postgresChild  = `INSERT INTO "` + ChildrenTable + `" ("id","parent") VALUES ($1,$2)`
	postgresUpsert = ` ON CONFLICT ("n") DO UPDATE SET "parent"="excluded"."parent"`
	mySQLChild     = "INSERT INTO `" + ChildrenTable + "` (`id`,`parent`) VALUES (?,?)"
	mySQLUpsert    = " ON DUPLICATE KEY UPDATE `parent`=VALUES(`parent`)"
)

func (w worker) addFamilyWithPause() {
	afterParent, afterChild := w.pause(), goOn
	if w.rand.IntN(2) == 0 {
		afterParent, afterChild = afterChild, afterParent
	}
	_ = w.addFamily(afterParent, afterChild) // the ledger has the error
}

// addFamily inserts a parent, and a child that carries the parent's generated key. The parent is a row
// of WritesTable, whose keys all other writes draw too.
func (w worker) addFamily(afterParent, afterChild Interlude) error {
	id, literal := w.book.open(record{kind: family}), w.rand.IntN(4) == 0
	addChild := w.byEngine(postgresChild, mySQLChild)
	if w.rand.IntN(2) == 0 {
		addChild += w.byEngine(postgresUpsert, mySQLUpsert)
	}
	return w.inOwnTx(pick(w.rand, w.replayers), family, id, func(ctx context.Context, tx querier) error {
		var parent, child int64
		if err := w.insert(ctx, w.keeping(&parent, tx), id, 0, literal); err != nil {
			return err
		}
		if err := afterParent(ctx); err != nil {
			return err
		}
		if err := w.keeping(&child, tx)(ctx, addChild, id, parent); err != nil {
			return err
		}
		w.book.noteKeys(id, parent, child)
		return afterChild(ctx)
	})
}

// child is a row of ChildrenTable.
type child struct{ key, parent int }

// readChildren returns them by the ids of their writes.
func readChildren(ctx context.Context, truth *sql.DB) (map[int][]child, error) {
	all := map[int][]child{}
	return all, eachRow(ctx, truth, "select id, n, parent from "+ChildrenTable, func(row ...int) {
		all[row[0]] = append(all[row[0]], child{row[1], row[2]})
	})
}

// checkFamily adds to checkWrite, which has checked the parent.
func (c *checker) checkFamily(id int, rec record, parent found, children []child) {
	call := c.book.callOf(id, rec)
	violate := func(rule Rule, format string, args ...any) {
		c.book.addTo(&c.Report, Violation{Rule: rule, Call: call}, "%v "+format, append([]any{call}, args...)...)
	}
	switch {
	case len(children) != parent.rows:
		violate(Torn, "has %d parents and %d children", parent.rows, len(children))
	case parent.rows != 1:
	case children[0].parent != parent.key:
		violate(WrongParent, "has the parent %d, and its child names %d", parent.key, children[0].parent)
	case children[0].key != int(rec.childKey):
		violate(WrongKey, "has the child %d, and its caller saw %d", children[0].key, rec.childKey)
	}
}
