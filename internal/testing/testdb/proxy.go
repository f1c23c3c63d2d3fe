package testdb

import (
	"bytes"
	"context"
	"net"
	"sync"

	"github.com/standfast-db/standfast/internal/dsn"
)

// Chunk is what one read from a proxied connection returned. TCP may split or
// join messages, though on loopback a small write almost always comes whole.
type Chunk struct {
	Conn     int // counts accepted connections, from 1
	ToServer bool
	Data     []byte // the interceptor may keep it
}

// Verdict says what to do with a [Chunk]. The zero value is [Pass].
type Verdict struct {
	cut, replace bool
	data         []byte
}

// The verdicts, along with [Replace].
var (
	// Pass forwards the chunk.
	Pass = Verdict{}
	// Cut closes both sides without forwarding the chunk.
	Cut = Verdict{replace: true, cut: true}
	// ForwardThenCut delivers the chunk and closes both sides. No reply to it
	// gets through. A statement in it may still fail, as pgx answers the cut with a
	// cancel request; [Proxy.LoseReply] lets it finish.
	ForwardThenCut = Verdict{cut: true}
	// Swallow drops the chunk and leaves the connection open.
	Swallow = Verdict{replace: true}
)

// Replace forwards data in place of the chunk.
func Replace(data []byte) Verdict { return Verdict{replace: true, data: data} }

// Proxy forwards TCP connections from a loopback port, and breaks them on request.
// When one side of a connection closes, or the target refuses, so does the other.
type Proxy struct {
	Addr dsn.Addr

	port     *Port
	listener net.Listener
	cancel   context.CancelFunc
	wg       sync.WaitGroup

	mu        sync.Mutex // never held across I/O or an interceptor
	target    dsn.Addr
	accepted  int
	intercept func(Chunk) Verdict
	clients   map[int]net.Conn
}

// NewProxy starts a proxy to target, which is a TCP address.
func NewProxy(target dsn.Addr) (*Proxy, error) {
	port, err := ClaimPort()
	if err != nil {
		return nil, err
	}
	p, err := startProxy(loopback, port, target)
	if err != nil {
		port.Release()
	}
	return p, err
}

func startProxy(ip string, port *Port, target dsn.Addr) (p *Proxy, err error) {
	p = &Proxy{Addr: dsn.Addr{Host: ip, Port: port.Number}, port: port, target: target, clients: map[int]net.Conn{}}
	if p.listener, err = net.Listen("tcp4", p.Addr.String()); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	p.cancel = cancel
	p.wg.Go(func() { p.accept(ctx) })
	return p, nil
}

// Retarget sends new connections to another address. Open ones stay where they are.
func (p *Proxy) Retarget(target dsn.Addr) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.target = target
}

// Accepted counts the connections accepted so far.
func (p *Proxy) Accepted() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.accepted
}

// Intercept has f judge every later chunk, on open connections too. A nil f
// passes all. f is called concurrently, once per direction and connection. It
// may block to delay a chunk, but Close waits for it.
func (p *Proxy) Intercept(f func(Chunk) Verdict) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.intercept = f
}

// CutAll closes the open connections. New ones are still accepted.
func (p *Proxy) CutAll() {
	p.mu.Lock()
	clients := p.clients
	p.clients = map[int]net.Conn{}
	p.mu.Unlock()
	for _, c := range clients {
		_ = c.Close()
	}
}

// Close stops listening, closes all connections and waits for its goroutines.
// It may be called again.
func (p *Proxy) Close() {
	_ = p.listener.Close()
	p.cancel()
	p.wg.Wait()
	p.port.Release()
}

func (p *Proxy) accept(ctx context.Context) {
	for {
		client, err := p.listener.Accept()
		if err != nil {
			return
		}
		p.mu.Lock()
		p.accepted++
		id, target := p.accepted, p.target
		p.clients[id] = client
		p.mu.Unlock()
		p.wg.Go(func() {
			p.serve(ctx, id, client, target)
			p.mu.Lock()
			defer p.mu.Unlock()
			delete(p.clients, id)
		})
	}
}

func (p *Proxy) serve(ctx context.Context, id int, client net.Conn, target dsn.Addr) {
	defer client.Close()
	server, err := new(net.Dialer).DialContext(ctx, "tcp", target.String())
	if err != nil {
		return
	}
	defer context.AfterFunc(ctx, func() { _, _ = client.Close(), server.Close() })()
	var pumps sync.WaitGroup
	var cutting sync.Mutex // held while a last chunk is on its way
	run := func(chunk Chunk, from, to net.Conn) {
		last := p.pump(chunk, from, to)
		cutting.Lock()
		defer cutting.Unlock()
		// The sender goes first, or a quick reply could still reach it.
		_ = from.Close()
		if len(last) > 0 {
			_, _ = to.Write(last)
		}
		_ = to.Close()
	}
	pumps.Go(func() { run(Chunk{Conn: id, ToServer: true}, client, server) })
	pumps.Go(func() { run(Chunk{Conn: id}, server, client) })
	pumps.Wait()
}

// pump forwards one direction until it ends, and returns what is left to deliver.
func (p *Proxy) pump(chunk Chunk, from, to net.Conn) (last []byte) {
	buf := make([]byte, 64<<10)
	for {
		n, err := from.Read(buf)
		if err != nil {
			return nil
		}
		p.mu.Lock()
		intercept := p.intercept
		p.mu.Unlock()
		data, verdict := buf[:n], Pass
		if intercept != nil {
			chunk.Data = bytes.Clone(data)
			verdict = intercept(chunk)
		}
		if verdict.replace {
			data = verdict.data
		}
		if verdict.cut {
			return data
		}
		if len(data) > 0 {
			if _, err := to.Write(data); err != nil {
				return nil
			}
		}
	}
}
