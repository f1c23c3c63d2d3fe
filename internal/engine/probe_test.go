package engine_test

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/wire"
)

const timeout = 3 * time.Second

type serverError engine.Class

func (serverError) Error() string { return "the server says no" }

// step is what a host does about one connect or query, given the client's socket.
type step func(net.Conn) error

// hang ignores the context, so that only closing the socket ends it.
func hang(socket net.Conn) error {
	_, err := socket.Read(make([]byte, 1))
	return err
}

func fail(err error) step { return func(net.Conn) error { return err } }

func take(d time.Duration) step { return func(net.Conn) error { time.Sleep(d); return nil } }

// host is a driver whose connects and queries follow a script, and succeed past its end.
type host struct {
	dialErr           error
	logins, queries   []step
	dials, open, most int
}

func next(script *[]step, socket net.Conn) error {
	if len(*script) == 0 {
		return nil
	}
	first := (*script)[0]
	*script = (*script)[1:]
	return first(socket)
}

func (h *host) Connect(ctx context.Context, _ dsn.Addr, transport *wire.Transport) (engine.Conn, error) {
	h.dials++
	socket, err := transport.Dialer(func(context.Context, string, string) (net.Conn, error) {
		near, _ := net.Pipe()
		return near, h.dialErr
	})(ctx, "", "")
	if err == nil {
		err = next(&h.logins, socket)
	}
	if err != nil {
		return nil, err
	}
	h.open++
	h.most = max(h.most, h.open)
	return &conn{host: h, socket: socket}, nil
}

func (*host) Classify(err error) engine.Class {
	class, _ := errors.AsType[serverError](err)
	return engine.Class(class)
}

type conn struct {
	engine.Conn
	host   *host
	socket net.Conn
}

func (c *conn) Probe(context.Context) (engine.Report, error) {
	return engine.Report{Writer: true}, next(&c.host.queries, c.socket)
}

// Close waits for a goodbye that never comes.
func (c *conn) Close() <-chan struct{} {
	c.host.open--
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = hang(c.socket)
	}()
	return done
}

func probing(t *testing.T, h *host, test func(*testing.T, engine.Prober), extras ...engine.ExtraQuery) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		p := engine.NewProber(engine.ProberConfig{Endpoint: engine.NewEndpoint(dsn.Addr{Host: "db1", Port: 5432}, nil), Driver: h, Timeout: timeout, Extras: extras})
		test(t, p)
		p.Close()
		assert.Zero(t, h.open)
		assert.LessOrEqual(t, h.most, 1, "connections at a time")
	})
}

func timed(ctx context.Context, p engine.Prober) (engine.Answer, time.Duration, error) {
	began := time.Now()
	answer, err := p.Probe(ctx, engine.ProbeRequest{})
	return answer, time.Since(began), err
}

func TestProberKeepsItsConnectionUntilClosed(t *testing.T) {
	h := &host{queries: []step{take(time.Millisecond), take(5 * time.Millisecond)}}
	probing(t, h, func(t *testing.T, p engine.Prober) {
		report := engine.Report{Writer: true}
		for _, want := range []engine.Answer{{Report: report, Reconnected: true}, {Report: report, Took: 5 * time.Millisecond}} {
			answer, err := p.Probe(t.Context(), engine.ProbeRequest{})
			require.NoError(t, err)
			assert.Equal(t, want, answer)
		}
		began := time.Now()
		p.Close()
		assert.Equal(t, time.Second, time.Since(began), "a silent host gets a second for its goodbye")
		answer, err := p.Probe(t.Context(), engine.ProbeRequest{})
		require.NoError(t, err)
		assert.True(t, answer.Reconnected)
		assert.Equal(t, 2, h.dials)
	})
}

func TestOldConnectionsFailureIsNotTheHosts(t *testing.T) {
	for want, old := range map[time.Duration]step{0: fail(io.EOF), 2 * time.Second: hang} {
		probing(t, &host{queries: []step{take(0), old}}, func(t *testing.T, p engine.Prober) {
			_, err := p.Probe(t.Context(), engine.ProbeRequest{})
			require.NoError(t, err)
			answer, took, err := timed(t.Context(), p)
			require.NoError(t, err)
			assert.True(t, answer.Reconnected)
			assert.Equal(t, want, took)
		})
	}
}

func TestSilentHostCostsOneTimeoutInAll(t *testing.T) {
	probing(t, &host{logins: []step{take(0), hang, hang}, queries: []step{take(0), hang, hang}}, func(t *testing.T, p engine.Prober) {
		_, err := p.Probe(t.Context(), engine.ProbeRequest{})
		require.NoError(t, err)
		for _, silentAt := range []string{"the open connection", "the login", "the query, as a pooler is"} {
			_, took, err := timed(t.Context(), p)
			assert.Equal(t, timeout, took, silentAt)
			assert.ErrorIs(t, err, engine.ErrSilent, silentAt)
			assert.NotErrorIs(t, err, context.DeadlineExceeded, silentAt)
			assert.False(t, engine.Answered(err), silentAt)
		}
	})
}

func TestProbeEndsWithItsContextAndDoesNotRedial(t *testing.T) {
	h := &host{queries: []step{take(0), hang}}
	probing(t, h, func(t *testing.T, p engine.Prober) {
		_, err := p.Probe(t.Context(), engine.ProbeRequest{})
		require.NoError(t, err)
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		_, took, err := timed(ctx, p)
		assert.ErrorIs(t, err, context.Canceled)
		assert.Equal(t, time.Second, took)
		assert.Equal(t, 1, h.dials)
	})
}

func TestFailedConnectsAreSorted(t *testing.T) {
	for name, c := range map[string]struct {
		host                    host
		answered, refused, full bool
	}{
		"closed port":     {host: host{dialErr: errors.New("connection refused")}},
		"driver timeout":  {host: host{logins: []step{fail(os.ErrDeadlineExceeded)}}},
		"starting up":     {host: host{logins: []step{fail(serverError(engine.Lost))}}, answered: true},
		"pooler alone":    {host: host{queries: []step{fail(serverError(engine.Lost))}}, answered: true},
		"wrong password":  {host: host{logins: []step{fail(serverError(engine.SQL))}}, answered: true, refused: true},
		"bad certificate": {host: host{logins: []step{fail(errors.New("x509"))}}, answered: true, refused: true},
		"full":            {host: host{logins: []step{fail(serverError(engine.Full))}}, answered: true, refused: true, full: true},
	} {
		probing(t, &c.host, func(t *testing.T, p engine.Prober) {
			_, took, err := timed(t.Context(), p)
			require.Error(t, err, name)
			assert.Zero(t, took, name)
			assert.Equal(t, c.answered, engine.Answered(err), name)
			assert.Equal(t, c.refused, engine.Refused(err), name)
			refusal, ok := errors.AsType[*engine.Refusal](err)
			assert.Equal(t, c.full, ok && refusal.Full, name)
		})
	}
}

func TestQuestionsAreAskedInEachProbe(t *testing.T) {
	extra := func(_ context.Context, _ engine.Conn, answer *engine.Answer) error {
		answer.Discovered = true
		return nil
	}
	probing(t, &host{}, func(t *testing.T, p engine.Prober) {
		for range 2 {
			answer, err := p.Probe(t.Context(), engine.ProbeRequest{})
			require.NoError(t, err)
			assert.True(t, answer.Discovered)
		}
	}, extra)
}

func TestOutdatesComparesOnlyWithinALineage(t *testing.T) {
	second := engine.Report{Timeline: 2, ClusterID: "a"}
	assert.True(t, second.Outdates(engine.Report{Timeline: 1, ClusterID: "a"}))
	for _, other := range []engine.Report{second, {Timeline: 3, ClusterID: "a"}, {Timeline: 1, ClusterID: "b"}, {ClusterID: "a"}} {
		assert.False(t, second.Outdates(other), "%+v", other)
	}
}
