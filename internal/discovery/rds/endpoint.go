// Package rds knows the host names of Amazon RDS and Aurora. It uses no network.
package rds

import (
	"errors"
	"net"
	"regexp"
	"strconv"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

// Kind is what a host name leads to.
type Kind string

// The kinds of endpoint.
const (
	Other    Kind = "" // not an RDS name
	Instance Kind = "instance"
	Writer   Kind = "cluster"
	Reader   Kind = "cluster-ro"
	Custom   Kind = "cluster-custom"
	Proxy    Kind = "proxy"
	Shards   Kind = "shardgrp"
	Global   Kind = "global"
)

// Routes reports whether the endpoint chooses among its own members, so that
// bypassing it would defeat its purpose.
func (k Kind) Routes() bool { return k == Custom || k == Proxy || k == Shards }

const (
	// The region stands before or after the name of the service.
	regionAndService = `(?:[a-z0-9-]+\.rds(?:-fips)?|rds(?:-fips)?\.[a-z0-9-]+)`
	// Each partition of AWS has a domain of its own.
	partitionDomain = `(?:amazonaws\.(?:com|com\.cn|eu)|c2s\.ic\.gov|sc2s\.sgov\.gov|csp\.hci\.ic\.gov|cloud\.adc-e\.uk)`
)

var (
	regional = regexp.MustCompile(`^[^.]+\.(?:(cluster-custom|cluster-ro|cluster|proxy|shardgrp)-)?` +
		`([a-z0-9]+\.` + regionAndService + `\.` + partitionDomain + `)$`)
	// A proxy's further endpoints have one more label.
	proxyEndpoint = regexp.MustCompile(`^[^.]+\.endpoint\.(proxy-.+)$`)
	global        = regexp.MustCompile(`^[^.]+\.global-[a-z0-9]+\.global\.rds(?:-fips)?\.amazonaws\.com$`)
	green         = regexp.MustCompile(`(?i)-green-[a-z0-9]{6}(\.|$)`)
	nameLetters   = regexp.MustCompile(`^[\w.-]+$`)
)

// maxName is the most bytes in a name of DNS.
const maxName = 253

func isName(s string) bool { return len(s) <= maxName && nameLetters.MatchString(s) }

// Canonical returns the one spelling of a host name.
func Canonical(host string) string { return strings.ToLower(strings.TrimSuffix(host, ".")) }

// Recognise returns the kind of a host name, and the pattern of its cluster's
// instances where that follows from it.
func Recognise(host string) (kind Kind, pattern string) {
	host = proxyEndpoint.ReplaceAllString(Canonical(host), "x.$1")
	if global.MatchString(host) {
		return Global, ""
	}
	parts := regional.FindStringSubmatch(host)
	switch {
	case parts == nil:
		return Other, ""
	case parts[1] == "":
		return Instance, "?." + parts[2]
	case Kind(parts[1]).Routes():
		return Kind(parts[1]), ""
	}
	return Kind(parts[1]), "?." + parts[2]
}

// Pattern turns an instance's id into its address.
type Pattern struct {
	host string
	port int // zero for the URL's
}

// ParsePattern reads a pattern such as "?.example.com" or "db.?.example.com:9999".
func ParsePattern(text string) (Pattern, error) {
	p := Pattern{host: text}
	if host, port, err := net.SplitHostPort(text); err == nil {
		p.host = host
		if p.port, err = strconv.Atoi(port); err != nil || p.port < 1 || p.port > 65535 {
			return p, errors.New("its port is not a number from 1 to 65535")
		}
	}
	sample := strings.ReplaceAll(p.host, "?", "x")
	switch kind, _ := Recognise(sample); {
	case !strings.Contains(p.host, "?"):
		return p, errors.New(`has no "?" for the instance's id; write it like ?.example.com`)
	case !isName(sample):
		return p, errors.New("is not a host name with an optional port; write it like ?.example.com or ?.example.com:5432")
	case kind != Other && kind != Instance:
		return p, errors.New(`names endpoints of the kind "` + string(kind) + `", not instances; leave that part out`)
	}
	return p, nil
}

// Addr returns where an instance listens. It is false for an id that cannot be
// part of a host name.
func (p Pattern) Addr(id string, port int) (dsn.Addr, bool) {
	if p.port != 0 {
		port = p.port
	}
	return dsn.Addr{Host: Canonical(strings.ReplaceAll(p.host, "?", id)), Port: port}, isName(id)
}

// WithoutGreen returns the name that a green instance has after a blue/green
// switchover. It is false for any other name.
func WithoutGreen(host string) (string, bool) {
	return green.ReplaceAllString(host, "$1"), green.MatchString(host)
}
