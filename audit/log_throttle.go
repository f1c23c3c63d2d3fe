package audit

import (
	"log/slog"
	"sync"
	"time"
)

// logEvery is how often one kind of line may appear in the log.
const logEvery = time.Minute

// logThrottle limits how often one kind of log line appears. It is for trouble
// that can recur with every entry or tick.
type logThrottle struct {
	mu         sync.Mutex
	next       time.Time
	suppressed int
}

// log calls emit, such as [slog.Logger.Warn], at most once per logEvery, and
// reports whether it did. The next line says how many were suppressed.
func (n *logThrottle) log(emit func(string, ...any), message string, args ...any) (logged bool) {
	now := time.Now()
	n.mu.Lock()
	if now.Before(n.next) {
		n.suppressed++
		n.mu.Unlock()
		return false
	}
	if n.suppressed > 0 {
		args = append(args, slog.Int("suppressed", n.suppressed))
	}
	n.next, n.suppressed = now.Add(logEvery), 0
	n.mu.Unlock()
	emit(message, args...)
	return true
}
