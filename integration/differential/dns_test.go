package differential

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/dns/dnsmessage"
)

// dns answers every look-up that this process makes.
var dns *dnsServer

// dnsServer is a name server on loopback. It knows only the names that tests add.
type dnsServer struct {
	conn   *net.UDPConn
	names  sync.Map // of *name, by host
	serial atomic.Int64
	wg     sync.WaitGroup
}

func startDNS() (*dnsServer, error) {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, err
	}
	s := &dnsServer{conn: conn}
	s.wg.Go(s.serve)
	return s, nil
}

func (s *dnsServer) close() {
	_ = s.conn.Close()
	s.wg.Wait()
}

// resolver asks s, whichever servers the machine is set up with.
func (s *dnsServer) resolver() *net.Resolver {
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

func (s *dnsServer) serve() {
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

func (s *dnsServer) reply(query dnsmessage.Message) *dnsmessage.Message {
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
	if ips, reply.RCode = found.(*name).answer(); question.Type != dnsmessage.TypeA {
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

// newName adds a name that no other test has.
func (s *dnsServer) newName(t *testing.T, ips ...string) *name {
	return s.add(t, fmt.Sprintf("db%d.differential.test", s.serial.Add(1)), ips...)
}

// add adds a name until the test ends.
func (s *dnsServer) add(t *testing.T, host string, ips ...string) *name {
	n := &name{host: host, ips: ips, ended: t.Context().Done()}
	s.names.Store(host, n)
	t.Cleanup(func() { s.names.Delete(host) })
	return n
}

// name is a host name, and how the server treats queries for it.
type name struct {
	host    string
	queries atomic.Int64
	ended   <-chan struct{} // releases the queries that are held back

	mu    sync.Mutex // guards the fields below
	ips   []string
	code  dnsmessage.RCode
	delay time.Duration
}

func (n *name) answer() ([]string, dnsmessage.RCode) {
	n.queries.Add(1)
	n.mu.Lock()
	ips, code, delay := n.ips, n.code, n.delay
	n.mu.Unlock()
	select {
	case <-time.After(delay):
	case <-n.ended:
	}
	if code != dnsmessage.RCodeSuccess {
		return nil, code
	}
	return ips, code
}

func (n *name) moveTo(ips ...string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.ips = ips
}

func (n *name) fail()                { n.answerWith(dnsmessage.RCodeServerFailure, 0) }
func (n *name) vanish()              { n.answerWith(dnsmessage.RCodeNameError, 0) }
func (n *name) fallSilent()          { n.answerWith(dnsmessage.RCodeServerFailure, time.Hour) }
func (n *name) slow(d time.Duration) { n.answerWith(dnsmessage.RCodeSuccess, d) }

func (n *name) answerWith(code dnsmessage.RCode, delay time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.code, n.delay = code, delay
}
