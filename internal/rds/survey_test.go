package rds

import (
	"context"
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/wire"
	"github.com/standfast-db/standfast/topology"
)

const domain = ".abc123.eu-west-1.rds.amazonaws.com"

func at(host string) dsn.Addr { return dsn.Addr{Host: host, Port: 5432} }

type server struct {
	engine.Conn
	dialect topology.Dialect
	census  engine.Census
	detects int
}

func (s *server) Detect(context.Context) (topology.Dialect, error) {
	s.detects++
	return s.dialect, nil
}

func (s *server) Census(context.Context, topology.Dialect) (engine.Census, error) {
	return s.census, nil
}

func ask(t *testing.T, dialect topology.Dialect, pattern string, writable bool, census engine.Census) engine.Answer {
	t.Helper()
	s, err := NewSurvey([]dsn.Addr{at("seed")}, topology.Auto, pattern, nil)
	require.NoError(t, err)
	answer := engine.Answer{Report: engine.Report{Writer: writable}}
	require.NoError(t, s.Ask(t.Context(), &server{dialect: dialect, census: census}, &answer))
	require.True(t, answer.Discovered)
	return answer
}

func TestAuroraWriterNeedsItsRowAndItsRole(t *testing.T) {
	for name, c := range map[string]struct {
		writable, writer, disowned bool
		rows                       []engine.Member
	}{
		"both":             {true, true, false, []engine.Member{{ID: "A", Leads: true}}},
		"beside a rival":   {true, true, false, []engine.Member{{ID: "b", Leads: true}, {ID: "a", Leads: true}}},
		"only the row":     {false, false, false, []engine.Member{{ID: "a", Leads: true}}},
		"only the role":    {true, false, true, []engine.Member{{ID: "a"}, {ID: "b", Leads: true}}},
		"no row of itself": {true, false, true, nil},
	} {
		answer := ask(t, topology.Aurora, "?.test", c.writable, engine.Census{Self: "a", Members: c.rows})
		assert.Equal(t, c.writer, answer.Writer, name)
		assert.Equal(t, c.disowned, answer.Progress.Disowned, name)
		assert.Equal(t, at("a.test"), answer.Self, name)
		assert.Contains(t, answer.Members, answer.Self, name)
	}
}

func TestAuroraListIsCheckedAndBounded(t *testing.T) {
	rows := []engine.Member{{ID: "/tmp"}, {ID: "a", Lag: time.Second}}
	for i := range 500 {
		rows = append(rows, engine.Member{ID: fmt.Sprint("r", i)})
	}
	answer := ask(t, topology.Aurora, "?", false, engine.Census{Self: "a", Members: rows})
	assert.Equal(t, at("a"), answer.Members[0])
	assert.LessOrEqual(t, len(answer.Members), maxMembers)
	assert.Equal(t, time.Second, answer.Progress.Lag)
}

func TestMultiAZAddresses(t *testing.T) {
	census := engine.Census{Self: "1", Members: []engine.Member{
		{ID: "1", Endpoint: dsn.Addr{Host: "A" + domain, Port: 6000}},
		{ID: "2", Endpoint: dsn.Addr{Host: "10.0.0.2"}},
	}}
	for pattern, want := range map[string]string{"": "a" + domain + ":6000", "?.test": "a.test:6000", "?.test:7000": "a.test:7000"} {
		answer := ask(t, topology.MultiAZ, pattern, true, census)
		assert.Equal(t, want, answer.Self.String())
		assert.Equal(t, []dsn.Addr{answer.Self, at("10.0.0.2")}, answer.Members)
		assert.True(t, answer.Writer)
	}
}

func TestAnOrdinaryServerIsAskedOnce(t *testing.T) {
	for host, want := range map[string]int{"db.example.com": 0, "db" + domain: 0, "db.cluster-" + domain[1:]: 1} {
		warnings, conn := 0, &server{dialect: topology.Static}
		s, err := NewSurvey([]dsn.Addr{at(host)}, topology.Auto, "", func(string) { warnings++ })
		require.NoError(t, err)
		for range 3 {
			var answer engine.Answer
			require.NoError(t, s.Ask(t.Context(), conn, &answer))
			assert.False(t, answer.Discovered)
		}
		assert.Equal(t, 1, conn.detects)
		assert.Equal(t, want, warnings, host)
	}
}

type failingDriver struct {
	engine.Driver
	err   error
	tried []string
}

func (d *failingDriver) Connect(_ context.Context, addr dsn.Addr, _ *wire.Line) (engine.Conn, error) {
	d.tried = append(d.tried, addr.Host)
	return nil, d.err
}

func TestOnlyAGreenNameThatIsGoneIsReplaced(t *testing.T) {
	gone := &net.OpError{Op: "dial", Err: &net.DNSError{IsNotFound: true}}
	for name, c := range map[string]struct {
		host    string
		dialect topology.Dialect
		err     error
		then    []string
	}{
		"an RDS name":      {"db-green-a1b2c3" + domain, topology.Auto, gone, []string{"db" + domain}},
		"by a pattern":     {"db-green-a1b2c3.test", topology.Aurora, gone, []string{"db.test"}},
		"not on RDS":       {"db-green-server.test", topology.Auto, gone, []string{}},
		"not green":        {"db" + domain, topology.Aurora, gone, []string{}},
		"DNS is in a jam":  {"db-green-a1b2c3" + domain, topology.Aurora, &net.DNSError{IsTimeout: true}, []string{}},
		"the host is down": {"db-green-a1b2c3" + domain, topology.Aurora, net.ErrClosed, []string{}},
	} {
		s, err := NewSurvey([]dsn.Addr{at("seed")}, c.dialect, "", nil)
		require.NoError(t, err)
		d := &failingDriver{err: c.err}
		_, err = s.Adapt(d, true).Connect(t.Context(), at(c.host), nil)
		require.ErrorIs(t, err, c.err)
		assert.Equal(t, c.then, d.tried[1:], name)
	}
}
