package sim

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/testing/workload"
)

// history is what has happened in a run. It is safe for concurrent use.
type history struct {
	mu    sync.Mutex
	lines []line
}

// line is formatted only if it is shown.
type line struct {
	at time.Time
	// write is the id of the one that it is about, or general.
	write  int
	format string
	args   []any
}

// detail marks a line that only a whole history shows, and general one about the cluster or the pool.
const detail, general = workload.NoWrite, workload.NoWrite - 1

func (h *history) add(write int, format string, args ...any) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lines = append(h.lines, line{time.Now(), write, format, args})
}

func (h *history) note(format string, args ...any) { h.add(general, format, args...) }

// shortHistory is how many general lines lead up to a violation.
const shortHistory = 40

// leadingTo returns the lines about a write, and the last general ones before a time.
func (h *history) leadingTo(end time.Time, write int) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	var shown []line
	room := shortHistory
	for _, l := range slices.Backward(h.lines) {
		switch {
		case l.write == general && !l.at.After(end) && room > 0:
			shown, room = append(shown, l), room-1
		case l.write >= 0 && l.write == write:
			shown = append(shown, l)
		}
	}
	slices.Reverse(shown)
	return format(shown)
}

func (h *history) String() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return format(h.lines)
}

func format(lines []line) string {
	var text strings.Builder
	for _, l := range lines {
		fmt.Fprintf(&text, "  %s  %s\n", l.at.Format("04:05.000000"), fmt.Sprintf(l.format, l.args...))
	}
	return text.String()
}
