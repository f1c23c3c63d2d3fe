package pgmodel

import (
	"errors"
	"io"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/pgtype"
)

// serverError is an error as the client gets it.
type serverError struct{ severity, code string }

func (e *serverError) Error() string { return "the model answers " + e.code }

func failure(code string) error { return &serverError{"ERROR", code} }

// errEnded closes the connection without a word.
var errEnded = errors.New("the session has ended")

// session is the server's side of one connection.
type session struct {
	*Cluster
	host    *host
	pid     uint32
	socket  *socket
	input   io.Reader
	backend *pgproto3.Backend
	types   *pgtype.Map

	tx       transaction
	prepared map[string]string
	portal   portal
	// skipping is true from an error in the extended protocol until the next Sync.
	skipping         bool
	ended, cancelled bool
	// readOnly is default_transaction_read_only.
	readOnly bool

	// These are set by a fault.
	mute bool
	// clientLeft is true while a statement is late. It is still on its way, so a cancel misses it.
	clientLeft bool
	lastRow    *int
	then       func()
}

func newSession(c *Cluster, h *host, pid uint32, socket *socket) *session {
	s := &session{Cluster: c, host: h, pid: pid, socket: socket, input: socket, types: pgtype.NewMap(), prepared: map[string]string{}}
	s.backend = pgproto3.NewBackend(s, socket)
	return s
}

// Read is how the backend gets the client's messages.
func (s *session) Read(p []byte) (n int, err error) {
	input := s.input
	s.unlocked(func() { n, err = input.Read(p) })
	return n, err
}

func (s *session) unlocked(do func()) {
	s.mu.Unlock()
	defer s.mu.Lock()
	do()
}

func (s *session) serve() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for err := s.login(); err == nil && !s.ended; {
		var message pgproto3.FrontendMessage
		if message, err = s.backend.Receive(); err == nil && !s.ended {
			err = s.handle(message)
		}
	}
	s.callThen()
	s.end()
	delete(s.sessions, s.pid)
}

// end rolls back and closes the connection. Any session may call it.
func (s *session) end() {
	s.ended = true
	s.rollback()
	_ = s.socket.Close() // it never fails
}

func (s *session) login() error {
	message, err := s.backend.ReceiveStartupMessage()
	if err != nil {
		return err
	}
	if request, ok := message.(*pgproto3.CancelRequest); ok {
		if target := s.sessions[request.ProcessID]; target != nil && !target.clientLeft {
			target.cancelled = true
			s.changed.Broadcast()
		}
		return errEnded
	}
	err = s.admit("login")
	if all, _ := s.countSessions(s.host); s.maxSessions > 0 && all > s.maxSessions {
		err = &serverError{"FATAL", "53300"}
	}
	if s.refusal != "" {
		err = &serverError{"FATAL", s.refusal}
	}
	if err != nil {
		_ = s.report(err) // the connection closes in any case
		return errEnded
	}
	s.backend.Send(&pgproto3.AuthenticationOk{})
	s.backend.Send(&pgproto3.ParameterStatus{Name: "client_encoding", Value: "UTF8"})
	s.backend.Send(&pgproto3.ParameterStatus{Name: "standard_conforming_strings", Value: "on"})
	s.backend.Send(&pgproto3.BackendKeyData{ProcessID: s.pid, SecretKey: []byte("none")})
	return s.ready()
}

// ready ends a request, and with it a transaction that no BEGIN has opened.
func (s *session) ready() error {
	if !s.tx.open {
		s.commit()
	}
	s.backend.Send(&pgproto3.ReadyForQuery{TxStatus: s.tx.status()})
	return s.flush()
}

func (s *session) flush() error {
	if s.mute {
		return errEnded
	}
	s.callThen()
	_ = s.backend.Flush() // a late statement has no client
	return nil
}

// report tells the client of an error. It returns one if the session is over.
func (s *session) report(err error) error {
	failed, ok := errors.AsType[*serverError](err)
	if !ok {
		return err
	}
	if s.tx.failed = true; !s.tx.open {
		s.rollback()
	}
	s.backend.Send(&pgproto3.ErrorResponse{Severity: failed.severity, SeverityUnlocalized: failed.severity, Code: failed.code, Message: failed.Error()})
	if err := s.flush(); err != nil || failed.severity == "FATAL" {
		return errEnded
	}
	return nil
}

// await waits until done returns true, or the statement is cancelled, or the session is ended.
func (s *session) await(done func() bool) error {
	for s.cancelled = false; ; s.changed.Wait() {
		switch {
		case s.ended:
			return errEnded
		case s.cancelled:
			return failure("57014")
		case done():
			return nil
		}
	}
}

func (s *session) sleep(d time.Duration) error {
	over := false
	defer time.AfterFunc(d, func() { s.change(func() { over = true }) }).Stop()
	return s.await(func() bool { return over })
}
