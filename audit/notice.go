package audit

import (
	"log/slog"
	"sync"
	"time"
)

// noticeEvery is how often one kind of line may appear in the log.
const noticeEvery = time.Minute

// notice is a kind of log line whose cause can come with every entry or tick.
type notice struct {
	mu         sync.Mutex
	next       time.Time
	suppressed int
}

// say passes a line to log, such as [slog.Logger.Warn], unless it did so within
// noticeEvery. The next line counts those that were left out.
func (n *notice) say(log func(string, ...any), message string, args ...any) (said bool) {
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
	n.next, n.suppressed = now.Add(noticeEvery), 0
	n.mu.Unlock()
	log(message, args...)
	return true
}
