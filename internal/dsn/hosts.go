package dsn

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

var defaultPorts = map[Engine]int{Postgres: 5432, MySQL: 3306}

var bracketed = regexp.MustCompile(`^\[([^\[\]]*)\](?::(.*))?$`)

func isHostName(s string) bool {
	odd := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsNumber(r) && !strings.ContainsRune("_.-", r)
	}
	return s != "" && !strings.ContainsFunc(s, odd)
}

func verbatim(s string) (string, error) { return s, nil }

// readHosts reads the address part of a string: host[:port], with commas.
func (d *draft) readHosts(list string, read func(string) (Addr, error)) (err error) {
	d.hosts, err = hostList(list, read)
	return err
}

func hostList(list string, read func(string) (Addr, error)) ([]Addr, error) {
	if strings.TrimSpace(list) == "" {
		return nil, nil
	}
	var hosts []Addr
	for entry := range strings.SplitSeq(list, ",") {
		addr, err := read(strings.TrimSpace(entry))
		if err != nil {
			return nil, fmt.Errorf("host %d: %w", len(hosts)+1, err)
		}
		hosts = append(hosts, addr)
	}
	return hosts, nil
}

// hostAndPort leaves zero what the entry does not give.
func hostAndPort(entry string, unescape func(string) (string, error)) (Addr, error) {
	host, port, _ := strings.Cut(entry, ":")
	switch inside := bracketed.FindStringSubmatch(entry); {
	case strings.HasPrefix(entry, "/"):
		host, port = entry, ""
	case inside != nil:
		host, port = inside[1], inside[2]
	case strings.Contains(port, ":"):
		return Addr{}, errors.New("several colons leave the port unclear; put an IPv6 address in brackets, as in [::1]:5432")
	}
	host, err := unescape(host)
	switch {
	case strings.Contains(entry, "${") || strings.Contains(entry, "$") && !strings.HasPrefix(host, "/"):
		return Addr{}, errors.New("it holds a variable; " + variableHint)
	case err != nil || host != "" && !validHost(host):
		return Addr{}, errors.New("it is not a host name, an IP address or the absolute path of a socket")
	}
	number, err := portNumber(port)
	return Addr{Host: host, Port: number}, err
}

func escapedHost(entry string) (Addr, error) { return hostAndPort(entry, url.PathUnescape) }

// bareHost reads an entry of host= or tcp(...), where an IPv6 address needs no brackets.
func bareHost(entry string) (Addr, error) {
	if validHost(entry) {
		return Addr{Host: entry}, nil
	}
	return hostAndPort(entry, verbatim)
}

func validHost(host string) bool {
	if ip, err := netip.ParseAddr(host); err == nil {
		return ip.Zone() == "" || isHostName(ip.Zone())
	}
	return isHostName(host) || strings.HasPrefix(host, "/") && !strings.ContainsRune(host, 0)
}

func portNumber(s string) (int, error) {
	if s == "" {
		return 0, nil
	}
	n, err := strconv.ParseUint(s, 10, 16)
	if err != nil || n == 0 {
		return 0, errors.New("the port is not a number from 1 to 65535")
	}
	return int(n), nil
}

// overrideAddress lets the options host and port each replace their half of the address
// part, as libpq does.
func (d *draft) overrideAddress() {
	if d.options.Has("port") {
		for i := range d.hosts {
			d.hosts[i].Port = 0
		}
	}
	if !d.options.Has("host") {
		return
	}
	ports := make([]string, len(d.hosts))
	for i, addr := range d.hosts {
		if addr.Port != 0 {
			ports[i] = strconv.Itoa(addr.Port)
		}
	}
	if list := strings.Join(ports, ","); list != "" && !d.options.Has("port") {
		d.options.Set("port", list)
	}
	d.hosts = nil
}

// addresses joins the address part with the options host, socket and port.
func (d *draft) addresses() ([]Addr, error) {
	hosts, err := d.namedHosts()
	if err != nil {
		return nil, err
	}
	ports := strings.Split(d.take("port"), ",")
	if len(ports) != 1 && len(ports) != len(hosts) {
		return nil, fmt.Errorf("there are %d ports for %d hosts; give one port, or one for each host", len(ports), len(hosts))
	}
	seen := map[Addr]int{}
	for i := range hosts {
		addr := &hosts[i]
		port, err := portNumber(strings.TrimSpace(ports[i%len(ports)]))
		switch {
		case err != nil:
			return nil, fmt.Errorf("host %d: %w", i+1, err)
		case addr.Host == "":
			return nil, fmt.Errorf("host %d is empty; name it, or remove the comma", i+1)
		case port != 0 && addr.Port != 0 && port != addr.Port:
			return nil, fmt.Errorf("host %d is given two different ports; keep one", i+1)
		}
		addr.Port = cmp.Or(addr.Port, port, defaultPorts[d.engine])
		key := *addr
		if !key.Unix() {
			key.Host = strings.ToLower(key.Host)
		}
		if first, twice := seen[key]; twice {
			return nil, fmt.Errorf("host %d is the same as host %d; list each once", i+1, first)
		}
		seen[key] = i + 1
	}
	return hosts, nil
}

func (d *draft) namesHost() bool {
	return d.options.Has("host") || d.options.Has("socket") || slices.ContainsFunc(d.hosts, func(a Addr) bool { return a.Host != "" })
}

func (d *draft) namedHosts() ([]Addr, error) {
	hosts := d.hosts
	if socket := d.take("socket"); socket != "" {
		if !strings.HasPrefix(socket, "/") {
			return nil, errors.New("socket needs an absolute path")
		}
		if len(hosts) == 1 && hosts[0].Host == "localhost" {
			hosts[0].Host = "" // to MySQL's clients, localhost means the socket
		}
		if err := d.set("host", socket); err != nil {
			return nil, err
		}
	}
	option, err := hostList(d.take("host"), bareHost)
	switch {
	case err != nil:
		return nil, err
	case len(option) == 0 && (len(hosts) == 0 || len(hosts) == 1 && hosts[0].Host == ""):
		return nil, errors.New("the connection string names no host; add one, or the path of a socket as host=/path")
	case len(option) == 0:
		return hosts, nil
	case len(hosts) == 0:
		return option, nil
	case len(hosts) == 1 && hosts[0].Host == "" && !slices.ContainsFunc(option, func(a Addr) bool { return a.Port != 0 }):
		for i := range option {
			option[i].Port = hosts[0].Port
		}
		return option, nil
	case slices.EqualFunc(hosts, option, func(a, b Addr) bool { return a == b || a.Host == b.Host && b.Port == 0 }):
		return hosts, nil
	}
	return nil, errors.New("the host is given twice, in the address and as an option; keep one")
}
