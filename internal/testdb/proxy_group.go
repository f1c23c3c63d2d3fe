package testdb

import (
	"context"
	"fmt"
	"net"

	"github.com/standfast-db/standfast/internal/dsn"
)

// NewProxies starts a proxy to each target, all on one port, so that they can be the
// addresses of one host name. Proxy i listens on 127.0.0.(i+2), which leaves
// 127.0.0.1 to the caller. Close them together: the first to close gives up the
// claim on the port.
func NewProxies(targets ...dsn.Addr) ([]*Proxy, error) {
	port, err := ClaimPort()
	if err != nil {
		return nil, err
	}
	var proxies []*Proxy
	for i, target := range targets {
		addr := dsn.Addr{Host: fmt.Sprint("127.0.0.", i+2), Port: port.Number}
		p := &Proxy{Addr: addr, port: port, target: target, clients: map[int]net.Conn{}}
		if p.listener, err = net.Listen("tcp4", addr.String()); err != nil {
			for _, started := range proxies {
				started.Close()
			}
			port.Release()
			return nil, err
		}
		ctx, cancel := context.WithCancel(context.Background())
		p.cancel = cancel
		p.wg.Go(func() { p.accept(ctx) })
		proxies = append(proxies, p)
	}
	return proxies, nil
}

// StopListening has new connections refused for good. Open ones go on working.
func (p *Proxy) StopListening() { _ = p.listener.Close() }

// Open counts the connections that are open now.
func (p *Proxy) Open() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.clients)
}
