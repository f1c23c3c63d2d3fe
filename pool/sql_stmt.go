package pool

import (
	"context"
	"database/sql/driver"
	"errors"
	"sync"
)

const maxKnownStatements = 1024

// knownStatements holds the parameter counts of statements that a server has
// accepted. In a busy pool database/sql prepares a statement anew for nearly each
// call, and this spares those the round trip.
type knownStatements struct {
	mu     sync.Mutex
	params map[string]int
}

func (k *knownStatements) get(query string) (params int, ok bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	params, ok = k.params[query]
	return params, ok
}

func (k *knownStatements) put(query string, params int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.params == nil || len(k.params) == maxKnownStatements {
		k.params = map[string]int{}
	}
	k.params[query] = params
}

func (c *sqlConn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

func (c *sqlConn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	params, known := c.handle.statements.get(query)
	if !known || !c.fresh {
		err := c.do(ctx, &call{effect: harmless}, func(conn *conn) (err error) {
			params, err = conn.Prepare(ctx, query)
			return err
		})
		if err != nil {
			return nil, err
		}
		c.handle.statements.put(query, params)
	}
	c.stmts++
	return &sqlStmt{conn: c, query: query, params: params}, nil
}

// sqlStmt is only its text, so it works on whichever connection comes next. Each
// engine keeps the prepared statements of a physical connection.
type sqlStmt struct {
	conn   *sqlConn
	query  string
	params int
}

var errNoContext = errors.New("standfast: database/sql calls only the context methods of a statement")

func (s *sqlStmt) Close() error {
	s.conn.stmts--
	return nil
}

func (s *sqlStmt) NumInput() int                            { return s.params }
func (*sqlStmt) Exec([]driver.Value) (driver.Result, error) { return nil, errNoContext }
func (*sqlStmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errNoContext }

func (s *sqlStmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.exec(ctx, s.query, args, true)
}

func (s *sqlStmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.query(ctx, s.query, args, true)
}
