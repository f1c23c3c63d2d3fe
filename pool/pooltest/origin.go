package pooltest

import (
	"fmt"
	"go/token"
	"path"
	"reflect"
	"runtime"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/session/commits"
	"github.com/standfast-db/standfast/pool"
)

// Under TLS the bytes of a write say nothing, and the pool's own statements share sockets with the
// caller's. But both drivers write on the goroutine that makes the call, so the stack tells who is sending.

// stack has the innermost return addresses of a write. Two writes from the same code have equal stacks.
type stack [128]uintptr

func currentStack() (s stack) {
	runtime.Callers(2, s[:])
	return s
}

func (s *stack) frames() (all []runtime.Frame) {
	addresses := s[:]
	if end := slices.Index(addresses, 0); end >= 0 {
		addresses = addresses[:end]
	}
	frames := runtime.CallersFrames(addresses)
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		all = append(all, frame)
	}
	return all
}

// origin is the call of the tested function that has caused a write.
type origin struct {
	// call is a method such as Exec or Commit, and place the file and line that has called it.
	call, place string
	// code is the same in each run for the writes that the same chain of calls has made.
	code string
}

var (
	module = path.Dir(reflect.TypeFor[pool.DB]().PkgPath())
	// openTable makes the commit table, inside the first call that needs it.
	openTable = nameOf((*commits.Table).Open)
	// runsTest lies just outside the tested function.
	runsTest = nameOf((*tape).record)
	// housekeepers send the pool's own traffic: logins, pings, probes, kills and upkeep.
	housekeepers = []string{"internal/hostpool", "internal/side", "internal/ownwrites", "internal/session/commits/upkeep", "topology", "efm"}
)

func nameOf(function any) string {
	return runtime.FuncForPC(reflect.ValueOf(function).Pointer()).Name()
}

// origin returns false for a write that the pool makes for itself.
func (s *stack) origin() (_ origin, callers bool) {
	frames := s.frames()
	entry := entryOf(frames)
	if entry < 0 {
		return origin{}, false
	}
	o := origin{call: strings.TrimSuffix(functionOf(frames[entry]).name, "Context"), place: "a goroutine of a library", code: codeOf(frames)}
	if i := slices.IndexFunc(frames[entry:], isUsers); i >= 0 {
		o.place = fmt.Sprintf("%s:%d", path.Base(frames[entry+i].File), frames[entry+i].Line)
	}
	return o, true
}

// entryOf returns the index of the frame at which a caller has entered the pool, or -1 if the pool
// acts for itself. A caller who has been lent pgx's own connection enters there.
func entryOf(frames []runtime.Frame) int {
	intoPgx := -1
	for i, frame := range frames {
		f := functionOf(frame)
		switch ours, _ := strings.CutPrefix(f.pkg, module+"/"); {
		case frame.Function == openTable, slices.Contains(housekeepers, ours):
			return -1
		case !token.IsExported(f.name):
		case ours == "pool", f.isMethod && strings.HasPrefix(ours, "internal/view/"):
			return i
		case f.isMethod && f.pkg == "github.com/jackc/pgx/v5":
			intoPgx = i
		}
	}
	return intoPgx
}

// codeOf leaves out the frames outside the tested function, which differ from run to run.
func codeOf(frames []runtime.Frame) string {
	var code strings.Builder
	for _, frame := range frames {
		if frame.Function == runsTest {
			break
		}
		fmt.Fprintf(&code, "%x ", frame.PC)
	}
	return code.String()
}

// isUsers is false for the code of a library.
func isUsers(frame runtime.Frame) bool {
	pkg := functionOf(frame).pkg
	switch {
	case pkg == "database/sql", pkg == "runtime", pkg == module+"/pool", strings.HasPrefix(pkg, module+"/internal/"):
		return false
	case strings.Contains(frame.File, "@v"), strings.Contains(frame.File, "/vendor/"): // another module
		return false
	}
	return true
}

type function struct {
	pkg, name string
	isMethod  bool
}

// functionOf splits a name such as "database/sql.(*Tx).Commit". A closure is named "func1" or the like.
func functionOf(frame runtime.Frame) function {
	folder, base := path.Split(strings.ReplaceAll(frame.Function, "[...]", ""))
	parts := strings.Split(base, ".")
	return function{pkg: folder + parts[0], name: parts[len(parts)-1], isMethod: len(parts) > 2}
}
