package pooltest

import (
	"context"
	"errors"
	"net"
	"os"
	"sync"
	"time"
)

// gated is a socket of a [Network]. As over TCP, a write succeeds while the network is frozen, so
// the pool cannot know whether the server has had it.
type gated struct {
	line
	network *Network
	sender  sync.WaitGroup // of sendLater

	// The network's lock guards the rest.
	readDeadline time.Time
	// unsent has been written during a freeze. sending is true until sendLater has delivered all of it.
	unsent  []byte
	sending bool
	// unread has arrived for a read that began before a freeze.
	unread []byte
}

// stalled reports whether the socket must wait. The network's lock must be held.
func (s *gated) stalled() bool {
	return s.network.state == frozen && !s.severed.Load() && !s.closed.Load()
}

func (s *gated) Read(p []byte) (int, error) {
	for {
		if n, err := s.readKept(p); n > 0 || err != nil {
			return n, err
		}
		n, err := s.line.Read(p)
		if !s.keepIfStalled(p[:n]) || errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
	}
}

// readKept waits out a freeze, and returns what was kept back in it.
func (s *gated) readKept(p []byte) (int, error) {
	s.network.mu.Lock()
	defer s.network.mu.Unlock()
	for s.stalled() {
		if err := s.awaitChange(); err != nil {
			return 0, err
		}
	}
	if s.severed.Load() || s.closed.Load() {
		s.unread = nil
	}
	n := copy(p, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}

// awaitChange is the network's await, within the read deadline.
func (s *gated) awaitChange() error {
	ctx := context.Background()
	if !s.readDeadline.IsZero() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, s.readDeadline)
		defer cancel()
	}
	if ctx.Err() != nil {
		return &net.OpError{Op: "read", Net: s.RemoteAddr().Network(), Addr: s.RemoteAddr(), Err: os.ErrDeadlineExceeded}
	}
	s.network.await(ctx)
	return nil
}

func (s *gated) keepIfStalled(data []byte) (kept bool) {
	s.network.mu.Lock()
	defer s.network.mu.Unlock()
	if kept = s.stalled(); kept {
		s.unread = append(s.unread, data...)
	}
	return kept
}

func (s *gated) Write(p []byte) (int, error) {
	if s.keepForLater(p) {
		return len(p), nil
	}
	return s.line.Write(p)
}

// keepForLater queues p during a freeze, and also behind what a freeze has left in the queue.
func (s *gated) keepForLater(p []byte) (kept bool) {
	s.network.mu.Lock()
	defer s.network.mu.Unlock()
	if s.closed.Load() || !s.stalled() && !s.sending {
		return false
	}
	if s.unsent = append(s.unsent, p...); !s.sending {
		s.sending = true
		s.sender.Go(s.sendLater)
	}
	return true
}

func (s *gated) sendLater() {
	for data := s.nextUnsent(); len(data) > 0; data = s.nextUnsent() {
		if _, err := s.line.Write(data); err != nil { // the client takes it as sent, so nothing may follow
			s.sever()
		}
	}
}

// nextUnsent waits out a freeze, and empties the queue.
func (s *gated) nextUnsent() (data []byte) {
	s.network.mu.Lock()
	defer s.network.mu.Unlock()
	for s.stalled() {
		s.network.await(context.Background())
	}
	data, s.unsent, s.sending = s.unsent, nil, len(s.unsent) > 0
	return data
}

func (s *gated) SetDeadline(t time.Time) error {
	s.noteDeadline(t)
	return s.line.SetDeadline(t)
}

func (s *gated) SetReadDeadline(t time.Time) error {
	s.noteDeadline(t)
	return s.line.SetReadDeadline(t)
}

func (s *gated) noteDeadline(t time.Time) {
	s.network.mu.Lock()
	defer s.network.mu.Unlock()
	s.readDeadline = t
	s.network.wake()
}

// Close drops what a freeze has kept back.
func (s *gated) Close() error {
	err := s.line.Close()
	s.network.mu.Lock()
	delete(s.network.sockets, s)
	s.network.wake()
	s.network.mu.Unlock()
	s.sender.Wait()
	return err
}
