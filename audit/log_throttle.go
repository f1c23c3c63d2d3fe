package audit

import (
	"log/slog"
	"sync"
	"time"
)

// logEvery is how often one kind of line may appear in the log.
const logEvery = time.Minute

// logThrottle is a kind of log line whose cause can come with every entry or tick.
type logThrottle struct {
	mu         sync.Mutex
	next       time.Time
	suppressed int
}

// log passes a line to log, such as [slog.Logger.Warn], unless it did so within
// logEvery. The next line counts those that were left out.
func (n *logThrottle) log(log func(string, ...any), message string, args ...any) (logged bool) {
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
	log(message, args...)
	return true
}
