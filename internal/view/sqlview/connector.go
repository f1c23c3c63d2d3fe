package sqlview

import (
	"context"
	"database/sql/driver"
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

	// validating holds an *atomic.Bool for each result of wrappers: IsValid has come through them.
	validating sync.Map
}

// Connect returns a Conn that takes its physical connection with its first call. At
// MaxOpenConns, database/sql connects without the caller's context, and perhaps for nobody.
func (from *Connector) Connect() driver.Conn {
	c := &Conn{session: session.New(from.Alias), alias: from.Alias, known: from.Known, lazy: true}
	if names := wrappers(); names != "" {
		flag, _ := from.validating.LoadOrStore(names, new(atomic.Bool))
		if validates := flag.(*atomic.Bool); !validates.Load() {
			c.watch = &unusedWatch{validates: validates, closing: from.Closing, session: &c.session}
		}
	}
	return c
}

var module = strings.TrimSuffix(reflect.TypeFor[Conn]().PkgPath(), "/internal/view/sqlview")

// wrappers names the functions of others that stand between database/sql and this call.
func wrappers() (names string) {
	var stack [16]uintptr
	frames := runtime.CallersFrames(stack[:runtime.Callers(3, stack[:])])
	for more := true; more; {
		var frame runtime.Frame
		switch frame, more = frames.Next(); {
		case strings.HasPrefix(frame.Function, "database/sql."):
			return names
		case !strings.HasPrefix(frame.Function, module+"/pool.") && !strings.HasPrefix(frame.Function, module+"/stdlib"):
			names += frame.Function + " "
		}
	}
	return names
}

// unusedWatch serves a Conn behind a wrapper that may not forward IsValid, the only sign that
// database/sql has put it back. Between two calls such a Conn is either idle, or pinned by a
// caller who counts on its session. So it keeps its physical connection, but gives up the slot.
//
// The methods do nothing on a nil watch.
type unusedWatch struct {
	validates *atomic.Bool // its wrapper has turned out to forward IsValid
	closing   context.Context

	mu          sync.Mutex // guards the fields below
	unused      bool       // the session is the watch's to use
	session     *session.Session
	timer       *time.Timer
	stopClosing func() bool
}

// start follows a call that has left no rows open.
func (w *unusedWatch) start() {
	if !w.blind() {
		return
	}
	if conn := w.session.Conn(); conn == nil || conn.InTx() {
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
		w.validates.Store(true)
		w.stop()
	}
}

// blind reports whether IsValid may have been called unseen.
func (w *unusedWatch) blind() bool { return w != nil && !w.validates.Load() }

func (w *unusedWatch) detach() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.unused && w.stopClosing == nil {
		w.session.Detach()
		w.stopClosing = context.AfterFunc(w.closing, w.discard)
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
