package sqldriver

import (
	"context"
	"database/sql/driver"
	"sync"
	"time"
)

// lingerTime is how long a shared connector outlives its last connection. database/sql often has
// none for a moment, and a new registry would not know which writers have been replaced.
const lingerTime = 5 * time.Minute

// sharedConnectors holds a connector for each name given to Driver.Open, whose callers never
// say that their *sql.DB is closed.
type sharedConnectors struct {
	mu     sync.Mutex // guards byName, and the fields of its values
	byName map[string]*sharedConnector
}

type sharedConnector struct {
	*connector
	conns  int
	expiry *time.Timer // set while there is no connection
}

func (s *sharedConnectors) connect(name string, newConnector func(string) (*connector, error)) (driver.Conn, error) {
	shared, err := s.retain(name, newConnector)
	if err != nil {
		return nil, err
	}
	return shared.connect(context.Background(), func() { s.release(name, shared) })
}

func (s *sharedConnectors) retain(name string, newConnector func(string) (*connector, error)) (*sharedConnector, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	shared := s.byName[name]
	if shared == nil {
		c, err := newConnector(name)
		if err != nil {
			return nil, err
		}
		if s.byName == nil {
			s.byName = map[string]*sharedConnector{}
		}
		shared = &sharedConnector{connector: c}
		s.byName[name] = shared
	}
	if shared.conns++; shared.expiry != nil {
		shared.expiry.Stop()
	}
	return shared, nil
}

func (s *sharedConnectors) release(name string, shared *sharedConnector) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if shared.conns--; shared.conns > 0 {
		return
	}
	shared.expiry = time.AfterFunc(lingerTime, func() {
		s.mu.Lock()
		unused := shared.conns == 0 && s.byName[name] == shared
		if unused {
			delete(s.byName, name)
		}
		s.mu.Unlock()
		if unused {
			_ = shared.Close() // it has no error
		}
	})
}
