package sqlview

import (
	"context"
	"database/sql/driver"
	"errors"
	"sync"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session"
)

const maxKnownStatements = 1024

// Statements holds the parameter counts of statements that a server has accepted.
// database/sql prepares a statement anew for each call, and this spares those the
// round trip.
type Statements struct {
	mu     sync.Mutex
	params map[string]int
}

func (k *Statements) get(query string) (params int, ok bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	params, ok = k.params[query]
	return params, ok
}

func (k *Statements) put(query string, params int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.params == nil || len(k.params) == maxKnownStatements {
		k.params = map[string]int{}
	}
	k.params[query] = params
}

// forget has the server check query again, after it has failed.
func (k *Statements) forget(query string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.params, query)
}

type checkKey struct{}

// WithCheck returns a context under which a prepare asks the server, even for a
// statement that it has accepted before.
func WithCheck(ctx context.Context) context.Context { return context.WithValue(ctx, checkKey{}, true) }

// Prepare implements driver.Conn.
func (c *Conn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

// PrepareContext implements driver.ConnPrepareContext.
func (c *Conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	c.watch.stop()
	defer c.callEnded()
	params, known := c.known.get(query)
	if !known || ctx.Value(checkKey{}) != nil || c.resetErr != nil {
		err := c.use()
		if err == nil {
			err = c.session.DoHarmless(ctx, &session.Call{}, func(conn engine.Conn) (err error) {
				params, err = conn.Prepare(ctx, query)
				return err
			})
		}
		if err != nil {
			c.known.forget(query)
			return nil, err
		}
		c.known.put(query, params)
	}
	c.stmts++
	return &stmt{conn: c, query: query, params: params}, nil
}

// stmt is only its text, so it works on whichever connection comes next. Each
// engine keeps the prepared statements of a physical connection.
type stmt struct {
	conn   *Conn
	query  string
	params int
}

var errNoContext = errors.New("standfast: database/sql calls only the context methods of a statement")

func (s *stmt) Close() error {
	s.conn.stmts--
	return nil
}

func (s *stmt) NumInput() int                            { return s.params }
func (*stmt) Exec([]driver.Value) (driver.Result, error) { return nil, errNoContext }
func (*stmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errNoContext }

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.exec(ctx, s.query, args, true)
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.query(ctx, s.query, args, true)
}
