package testdb

import (
	"fmt"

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
		p, err := startProxy(fmt.Sprint("127.0.0.", i+2), port, target)
		if err != nil {
			for _, started := range proxies {
				started.Close()
			}
			port.Release()
			return nil, err
		}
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
