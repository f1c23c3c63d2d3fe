package pool

import (
	"fmt"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/session/commits"
)

// CommitSchema returns the statement that makes the commit table of exactly_once, for a
// site whose database user may not create tables. engine is "postgres", "mysql" or
// "mariadb". table is the pool's commit_table, and empty means standfast_commits.
//
// The user needs SELECT, INSERT, UPDATE and DELETE on the table.
func CommitSchema(engine, table string) (string, error) {
	t, err := commits.New(&dsn.Source{Engine: dsn.Engine(engine)}, table, nil)
	if err != nil {
		return "", fmt.Errorf("standfast: %w", err)
	}
	return t.DDL(), nil
}

// upkeepPool implements upkeep.Pool.
type upkeepPool struct{ cluster *cluster }

func (p upkeepPool) MaxConns() int { return p.cluster.limits().MaxConns }

func (p upkeepPool) Writer() *hostpool.Pool {
	if r := p.cluster.toWriter.router.Route(); r.Ready() {
		return r.Targets[0]
	}
	return nil
}
