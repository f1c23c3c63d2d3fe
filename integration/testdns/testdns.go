// Package testdns is a name server for tests, which can fail or be slow.
package testdns

import (
	"context"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/dns/dnsmessage"
)

// Server is a name server on loopback. It knows only the names that tests add.
type Server struct {
	conn  *net.UDPConn
	names sync.Map // of *Name, by host
	wg    sync.WaitGroup
}

// Start starts a server.
func Start() (*Server, error) {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, err
	}
	s := &Server{conn: conn}
	s.wg.Go(s.serve)
	return s, nil
}

// Close stops the server. Remove the silent names first.
func (s *Server) Close() {
	_ = s.conn.Close()
	s.wg.Wait()
}

// Resolver asks s, whichever servers the machine is set up with.
func (s *Server) Resolver() *net.Resolver {
	return &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		conn, err := net.DialUDP("udp4", nil, s.conn.LocalAddr().(*net.UDPAddr))
		if err != nil {
			return nil, err
		}
		return usualTimeout{conn}, nil
	}}
}

// usualTimeout gives a query the usual 5 s, whatever the machine's resolv.conf says.
type usualTimeout struct{ *net.UDPConn }

func (c usualTimeout) SetDeadline(time.Time) error {
	return c.UDPConn.SetDeadline(time.Now().Add(5 * time.Second))
}

func (s *Server) serve() {
	for buf := make([]byte, 1500); ; {
		n, from, err := s.conn.ReadFromUDP(buf)
		if err != nil {
			return
		}
		var query dnsmessage.Message
		if query.Unpack(buf[:n]) != nil || len(query.Questions) != 1 {
			continue
		}
		s.wg.Go(func() {
			if packet, err := s.reply(query).Pack(); err == nil {
				_, _ = s.conn.WriteToUDP(packet, from)
			}
		})
	}
}

func (s *Server) reply(query dnsmessage.Message) *dnsmessage.Message {
	reply := &dnsmessage.Message{
		Header:    dnsmessage.Header{ID: query.ID, Response: true, Authoritative: true, RCode: dnsmessage.RCodeNameError},
		Questions: query.Questions,
	}
	question := query.Questions[0]
	found, ok := s.names.Load(strings.TrimSuffix(question.Name.String(), "."))
	if !ok {
		return reply
	}
	var ips []string
	if ips, reply.RCode = found.(*Name).answer(); question.Type != dnsmessage.TypeA {
		return reply
	}
	for _, ip := range ips {
		reply.Answers = append(reply.Answers, dnsmessage.Resource{
			Header: dnsmessage.ResourceHeader{Name: question.Name, Class: dnsmessage.ClassINET},
			Body:   &dnsmessage.AResource{A: netip.MustParseAddr(ip).As4()},
		})
	}
	return reply
}

// Add adds a name, in place of any other with that host.
func (s *Server) Add(host string, ips ...string) *Name {
	n := &Name{Host: host, server: s, ips: ips, removed: make(chan struct{})}
	s.names.Store(host, n)
	return n
}

// Name is a host name, and how the server treats queries for it.
type Name struct {
	Host string

	server  *Server
	queries atomic.Int64
	removed chan struct{}

	mu    sync.Mutex // guards the fields below
	ips   []string
	code  dnsmessage.RCode
	delay time.Duration
}

func (n *Name) answer() ([]string, dnsmessage.RCode) {
	n.queries.Add(1)
	n.mu.Lock()
	ips, code, delay := n.ips, n.code, n.delay
	n.mu.Unlock()
	select {
	case <-time.After(delay):
	case <-n.removed:
	}
	if code != dnsmessage.RCodeSuccess {
		return nil, code
	}
	return ips, code
}

// Remove takes the name out, and releases the queries that are held back. Call it once.
func (n *Name) Remove() {
	n.server.names.CompareAndDelete(n.Host, n)
	close(n.removed)
}

// Queries counts the queries for the name.
func (n *Name) Queries() int64 { return n.queries.Load() }

// MoveTo gives the name other addresses.
func (n *Name) MoveTo(ips ...string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.ips = ips
}

// Fail answers with a server failure.
func (n *Name) Fail() { n.answerWith(dnsmessage.RCodeServerFailure, 0) }

// Vanish answers that there is no such name.
func (n *Name) Vanish() { n.answerWith(dnsmessage.RCodeNameError, 0) }

// FallSilent gives no answer.
func (n *Name) FallSilent() { n.answerWith(dnsmessage.RCodeServerFailure, time.Hour) }

// Slow gives the right answer after d.
func (n *Name) Slow(d time.Duration) { n.answerWith(dnsmessage.RCodeSuccess, d) }

func (n *Name) answerWith(code dnsmessage.RCode, delay time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.code, n.delay = code, delay
}
