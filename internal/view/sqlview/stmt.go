package sqlview

import (
	"context"
	"database/sql/driver"
	"errors"
	"runtime"
	"sync"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session"
)

const maxKnownStatements = 1024

// Statements holds what a server has said of the statements that it has accepted.
// database/sql prepares a *sql.Stmt anew for each call, and this spares those the
// round trip.
type Statements struct {
	mu     sync.Mutex
	byText map[string]*engine.Prepared
}

// get returns nil for a statement that is not known.
func (k *Statements) get(query string) *engine.Prepared {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.byText[query]
}

func (k *Statements) put(query string, prepared *engine.Prepared) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.byText == nil || len(k.byText) == maxKnownStatements {
		k.byText = map[string]*engine.Prepared{}
	}
	k.byText[query] = prepared
}

// forget has the server check query again, after it has failed.
func (k *Statements) forget(query string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.byText, query)
}

// forExistingStmt reports whether database/sql is preparing a *sql.Stmt once more, in order to
// run it. Otherwise the application has called Prepare, and expects the present schema to count.
// Only the stack tells the two apart. If a later Go renames the method, each call gets slower
// by a round trip, and none gets wrong.
func forExistingStmt() bool {
	var stack [16]uintptr
	for _, pc := range stack[:runtime.Callers(3, stack[:])] {
		if runtime.FuncForPC(pc-1).Name() == "database/sql.(*Stmt).prepareOnConnLocked" {
			return true
		}
	}
	return false
}

// Prepare implements driver.Conn.
func (c *Conn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

// PrepareContext implements driver.ConnPrepareContext.
func (c *Conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	c.watch.stop()
	defer c.callEnded()
	prepared := c.known.get(query)
	if prepared == nil || c.resetErr != nil || !forExistingStmt() {
		err := c.use()
		if err == nil {
			err = c.session.DoHarmless(ctx, &session.Call{}, func(conn engine.Conn) (err error) {
				prepared, err = conn.Prepare(ctx, query)
				return err
			})
		}
		if err != nil {
			c.known.forget(query)
			return nil, err
		}
		c.known.put(query, prepared)
	}
	c.stmts++
	return &stmt{conn: c, query: query, prepared: prepared}, nil
}

// stmt holds nothing of a connection, so it works on whichever connection comes next. Each
// engine keeps the prepared statements of a physical connection.
type stmt struct {
	conn     *Conn
	query    string
	prepared *engine.Prepared
}

var errNoContext = errors.New("standfast: database/sql calls only the context methods of a statement")

func (s *stmt) Close() error {
	s.conn.stmts--
	return nil
}

func (s *stmt) NumInput() int                            { return s.prepared.Params }
func (*stmt) Exec([]driver.Value) (driver.Result, error) { return nil, errNoContext }
func (*stmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errNoContext }

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.exec(ctx, s.query, args, s.prepared)
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.query(ctx, s.query, args, s.prepared)
}
