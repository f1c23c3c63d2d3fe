package postgres

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/wire"
)

// ErrConfigCopied is the result of a connect with a copy of a pgxpool's config.
var ErrConfigCopied = errors.New("standfast: a copy of this pgxpool's config opens no connection; use the pool's Acquire and Hijack, or the alias's *sql.DB")

// Owner is told what becomes of a connection that has been handed over.
type Owner interface {
	// Cancelling precedes a cancel request, which pgx sends when a context ends a call.
	Cancelling()
	// WriteRefused follows a read-only error.
	WriteRefused()
	// Closed is called once, when pgx is done with the connection.
	Closed()
}

// HandOver gives the session to a pgx.Conn that someone else makes. pgxpool accepts no
// connection but one that it has opened itself. So the result is a config whose one connect
// gets this socket, and is answered as if it had just logged in.
//
// c must have run no prepared statement, and is of no further use.
func (c *Conn) HandOver(ctx context.Context, owner Owner) (*pgx.ConnConfig, error) {
	original := c.pgx.PgConn()
	if err := original.SyncConn(ctx); err != nil {
		return nil, err
	}
	session, err := original.Hijack()
	if err != nil {
		return nil, err
	}
	c.handedOver = true

	messages := []pgproto3.BackendMessage{&pgproto3.AuthenticationOk{}, &pgproto3.BackendKeyData{ProcessID: session.PID, SecretKey: session.SecretKey}}
	for name, value := range session.ParameterStatuses {
		messages = append(messages, &pgproto3.ParameterStatus{Name: name, Value: value})
	}
	socket := &handedSocket{Conn: session.Conn, transport: c.transport, owner: owner}
	for _, message := range append(messages, &pgproto3.ReadyForQuery{TxStatus: session.TxStatus}) {
		if socket.greeting, err = message.Encode(socket.greeting); err != nil {
			return nil, err
		}
	}

	// The real login has dealt with all that is turned off here.
	cfg := c.config
	cfg.TLSConfig, cfg.Fallbacks, cfg.SSLCertMode, cfg.ChannelBinding, cfg.RequireAuth = nil, nil, "", "disable", ""
	cfg.AfterNetConnect, cfg.ValidateConnect, cfg.AfterConnect = nil, nil, nil
	cfg.LookupFunc = keepName
	var taken atomic.Bool
	cfg.DialFunc = func(ctx context.Context, _, _ string) (net.Conn, error) {
		if !taken.Swap(true) {
			return socket, nil
		}
		return newCancelRelay(func() error {
			owner.Cancelling()
			return original.CancelRequest(ctx)
		}), nil
	}
	next := cfg.OnPgError
	cfg.OnPgError = func(conn *pgconn.PgConn, err *pgconn.PgError) bool {
		if c.driver.Classify(err) == engine.ReadOnly {
			owner.WriteRefused()
		}
		return next(conn, err)
	}
	return cfg, nil
}

// OwnerOf returns nil unless conn was opened with a config from HandOver.
func OwnerOf(conn *pgx.Conn) Owner {
	if socket, ok := conn.PgConn().Conn().(*handedSocket); ok {
		return socket.owner
	}
	return nil
}

// handedSocket drops pgx's startup message, answers it, and then gets out of the way.
type handedSocket struct {
	net.Conn  // above TLS
	transport *wire.Transport
	owner     Owner
	started   bool   // the startup message has been dropped
	greeting  []byte // what pgx has yet to read of the answer
	closed    sync.Once
}

func (s *handedSocket) Write(p []byte) (int, error) {
	if !s.started {
		s.started = true
		return len(p), nil
	}
	n, err := s.Conn.Write(p)
	return n, s.explain(err)
}

func (s *handedSocket) Read(p []byte) (int, error) {
	if len(s.greeting) > 0 {
		n := copy(p, s.greeting)
		s.greeting = s.greeting[n:]
		return n, nil
	}
	n, err := s.Conn.Read(p)
	return n, s.explain(err)
}

// explain adds the reason for an abort, as text only: pgx keeps a connection whose error is a timeout.
func (s *handedSocket) explain(err error) error {
	if reason := s.transport.Err(); reason != nil && errors.Is(err, net.ErrClosed) {
		return fmt.Errorf("%w: %s", err, reason.Error())
	}
	return err
}

func (s *handedSocket) Close() error {
	defer s.closed.Do(s.owner.Closed)
	return s.Conn.Close()
}

// cancelRelay takes the place of the socket for a cancel request. The real one must go to the
// session's own server, with its TLS settings.
type cancelRelay struct {
	net.Conn // closed
	cancel   func() error
}

func newCancelRelay(cancel func() error) cancelRelay {
	closed, _ := net.Pipe()
	closed.Close()
	return cancelRelay{closed, cancel}
}

func (r cancelRelay) Write(p []byte) (int, error) {
	if len(p) < 4 || new(pgproto3.CancelRequest).Decode(p[4:]) != nil {
		return 0, ErrConfigCopied
	}
	return len(p), r.cancel()
}
