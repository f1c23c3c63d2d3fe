package pooltest

import (
	"context"
	"io"
	"net"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/machine"
)

const (
	// quietTime is how long a socket must be silent, in both directions, for its request to count as sent in full.
	quietTime = 20 * time.Millisecond
	// hangUpWait is how long a silent server has to hang up after that. A proxy may not pass our end on.
	hangUpWait = 5 * time.Second
)

// tappedMachine is the real machine, with each socket on a tape. Unlike a dialer it leaves the
// names to the pool, which then has the same hosts as under sql.Open.
type tappedMachine struct {
	machine.Machine
	tape *tape
}

func (m tappedMachine) Dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := m.Machine.Dial(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &tapped{line: line{Conn: conn}, tape: m.tape}, nil
}

// tapped is a socket that tells a tape of its requests and replies, and makes the tape's cut.
type tapped struct {
	line
	tape *tape

	mu sync.Mutex // guards the fields below; never held during I/O
	// open is the latest request, until its reply begins.
	open      *request
	openFrom  stack
	loseReply bool
	// writing counts the writes under way, and lastUse is when a read or write last ended.
	writing int
	lastUse time.Time
}

func (s *tapped) Write(p []byte) (int, error) {
	if s.beginWrite(currentStack()) == requestLeg {
		s.sever()
	}
	defer s.noteUse(-1)
	return s.line.Write(p)
}

// beginWrite returns the leg to lose, if the write begins a request. TLS splits a long request into
// several writes, which come from the same code with no reply in between.
func (s *tapped) beginWrite(from stack) (lose leg) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writing++
	if s.loseReply || s.severed.Load() || s.open != nil && s.openFrom == from {
		return ""
	}
	s.open, lose = s.tape.noteRequest(&from)
	s.openFrom, s.loseReply = from, lose == replyLeg
	return lose
}

// noteUse is called when a read or write has ended. writes is the change in those under way.
func (s *tapped) noteUse(writes int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writing += writes
	s.lastUse = time.Now()
}

// Read decides only once it has data, as pgx may start to read before it sends the request.
func (s *tapped) Read(p []byte) (int, error) {
	n, err := s.line.Read(p)
	if n == 0 || !s.beginReply() {
		return n, err
	}
	s.drain(p)
	s.sever()
	return 0, io.EOF
}

// beginReply reports whether what has arrived is to be lost.
func (s *tapped) beginReply() (lose bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open != nil {
		s.tape.noteReply(s.open)
		s.open = nil
	}
	return s.loseReply
}

// drain drops the rest of a reply. Its first bytes do not show that the work is done: they may be a
// notice, or the first of many rows. So the server is told that no request follows, and its hang-up
// is the proof. The caller's deadline ends the wait too, as does Close.
func (s *tapped) drain(scratch []byte) {
	s.noteUse(0)
	done := make(chan struct{})
	var watcher sync.WaitGroup
	watcher.Go(func() {
		if s.awaitSilence(quietTime, done) && s.CloseWrite() == nil {
			s.awaitSilence(hangUpWait, done)
		}
		s.sever()
	})
	defer watcher.Wait()
	defer close(done)
	for {
		if _, err := s.line.Read(scratch); err != nil {
			return
		}
		s.noteUse(0)
	}
}

// awaitSilence returns true once the socket has been unused for d, and false if done is closed first.
func (s *tapped) awaitSilence(d time.Duration, done <-chan struct{}) bool {
	for left := d; left > 0; left = d - s.unusedFor() {
		select {
		case <-time.After(left):
		case <-done:
			return false
		}
	}
	return true
}

func (s *tapped) unusedFor() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.writing > 0 {
		return 0
	}
	return time.Since(s.lastUse)
}
