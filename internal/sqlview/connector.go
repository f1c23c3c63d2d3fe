package sqlview

import (
	"context"
	"database/sql/driver"
	"path"
	"reflect"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/session"
)

// detachAfter is how long a connection that may have been put back unseen keeps its slot.
const detachAfter = 10 * time.Millisecond

// Connector makes the Conns of a *sql.DB that the application has opened, with limits of
// its choice and perhaps a wrapper in between.
type Connector struct {
	Alias Alias
	Known *Statements
	// Closing ends when the registry begins to close.
	Closing context.Context

	wrapperValidates atomic.Bool // IsValid has come through a wrapper
}

// Connect returns a Conn that takes its physical connection with its first call. At
// MaxOpenConns, database/sql connects without the caller's context, and perhaps for nobody.
func (k *Connector) Connect() driver.Conn {
	c := &Conn{session: session.New(k.Alias), alias: k.Alias, known: k.Known, lazy: true}
	if !k.wrapperValidates.Load() && isWrapped() {
		c.unused = &unusedWatch{connector: k, session: &c.session}
	}
	return c
}

var module = path.Dir(path.Dir(reflect.TypeFor[Conn]().PkgPath()))

// isWrapped reports whether other code stands between database/sql and this call.
func isWrapped() bool {
	var stack [8]uintptr
	frames := runtime.CallersFrames(stack[:runtime.Callers(3, stack[:])])
	for {
		frame, _ := frames.Next()
		if !strings.HasPrefix(frame.Function, module+"/pool.") && !strings.HasPrefix(frame.Function, module+"/stdlib.") {
			return !strings.HasPrefix(frame.Function, "database/sql.")
		}
	}
}

// unusedWatch serves a Conn behind a wrapper that may not forward IsValid, the only sign that
// database/sql has put it back. Between two calls such a Conn is either idle, or pinned by a
// caller who counts on its session. So it keeps its physical connection, but gives up the slot.
//
// The methods do nothing on a nil watch.
type unusedWatch struct {
	connector *Connector

	mu          sync.Mutex // guards the fields below
	unused      bool       // the session is the watch's to use
	session     *session.Session
	timer       *time.Timer
	stopClosing func() bool
}

// start follows a call that has left no rows or transaction open.
func (w *unusedWatch) start() {
	if w == nil || w.connector.wrapperValidates.Load() {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.unused = true; w.timer == nil {
		w.timer = time.AfterFunc(detachAfter, w.detach)
	} else {
		w.timer.Reset(detachAfter)
	}
}

// stop precedes any other use of the session.
func (w *unusedWatch) stop() {
	if w == nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.unused = false; w.timer != nil {
		w.timer.Stop()
	}
	if w.stopClosing != nil {
		w.stopClosing()
		w.stopClosing = nil
	}
}

// validated is stop for a call of IsValid.
func (w *unusedWatch) validated() {
	if w != nil {
		w.connector.wrapperValidates.Store(true)
		w.stop()
	}
}

func (w *unusedWatch) detach() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.unused && w.stopClosing == nil {
		w.session.Detach()
		w.stopClosing = context.AfterFunc(w.connector.Closing, w.discard)
	}
}

// discard spares the registry's Close the wait for a release that may never come.
func (w *unusedWatch) discard() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.unused {
		w.session.Discard()
	}
}
