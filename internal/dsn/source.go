// Package dsn parses connection strings, without a driver or the network.
package dsn

import (
	"net"
	"net/url"
	"strconv"
	"strings"
)

// Engine is a family of database servers.
type Engine string

// The engines. MySQL includes MariaDB.
const (
	Postgres Engine = "postgres"
	MySQL    Engine = "mysql"
)

// Addr is where one server listens.
type Addr struct {
	// Host is a name, an IP address without brackets, or an absolute path: the
	// socket's folder on PostgreSQL, and the socket itself on MySQL.
	Host string
	// Port is never zero: the parser fills in the engine's default.
	Port int
	// Second marks the pool's second host under one name that leads to several servers.
	Second bool
}

// First returns a as it stands in the connection string.
func (a Addr) First() Addr {
	a.Second = false
	return a
}

// Unix reports whether a is a Unix socket.
func (a Addr) Unix() bool { return strings.HasPrefix(a.Host, "/") }

func (a Addr) String() string { return net.JoinHostPort(a.Host, strconv.Itoa(a.Port)) }

// Names returns what a setting may call a, the most exact first: host:port, the
// host, and the first label of its name.
func (a Addr) Names() []string {
	label, _, _ := strings.Cut(a.Host, ".")
	return []string{a.String(), a.Host, label}
}

// Source is a parsed connection string. All its text is unescaped.
type Source struct {
	Engine   Engine
	User     string
	Password string
	Hosts    []Addr // at least one, none twice
	Database string
	// Options are for the driver. They hold no user, password, host, port or
	// database, and each has one value.
	Options url.Values
}
