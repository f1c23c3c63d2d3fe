package sqlview

import (
	"context"
	"database/sql/driver"
	"errors"
	"hash/maphash"
	"runtime"
	"sync"

	"github.com/standfast-db/standfast/internal/engine"
)

const maxKnownStatements = 1024

// Statements holds what a server has said of the statements that it has accepted.
// database/sql prepares a *sql.Stmt anew for each call, and this spares those the
// round trip.
type Statements struct {
	mu     sync.Mutex
	byText map[textHash]*engine.Prepared
}

// textHash stands for a text, which may be of any length. With 128 bits and secret seeds, two
// texts do not share one.
type textHash [2]uint64

var textSeeds = [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}

func hashOf(query string) textHash {
	return textHash{maphash.String(textSeeds[0], query), maphash.String(textSeeds[1], query)}
}

// get returns nil for a statement that is not known.
func (k *Statements) get(text textHash) *engine.Prepared {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.byText[text]
}

// put takes nil for a statement that has failed, so that the server checks it again.
func (k *Statements) put(text textHash, prepared *engine.Prepared) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if prepared == nil {
		delete(k.byText, text)
		return
	}
	if k.byText == nil || len(k.byText) == maxKnownStatements {
		k.byText = map[textHash]*engine.Prepared{}
	}
	k.byText[text] = prepared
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
	text := hashOf(query)
	prepared := c.known.get(text)
	if prepared == nil || c.resetErr != nil || !forExistingStmt() {
		result, err := c.run(ctx, engine.Op{Kind: engine.Prepare, SQL: query})
		prepared = result.Prepared
		if c.known.put(text, prepared); err != nil {
			return nil, err
		}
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
	result, err := s.conn.run(ctx, engine.Op{Kind: engine.Exec, SQL: s.query, Args: args, Prepared: s.prepared})
	return result.Affected, err
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.query(ctx, engine.Op{Kind: engine.Query, SQL: s.query, Args: args, Prepared: s.prepared})
}
