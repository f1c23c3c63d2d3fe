package pq

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	libpq "github.com/lib/pq"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/stdlib/internal/sqldriver"
)

// parse has lib/pq read the string, the service and the environment, so that each means what it
// does there. The result is written out in full, as pgx has other defaults.
func parse(name string) (alias.Config, sqldriver.Layer, error) {
	source, cfg, err := read(name)
	if err != nil {
		return alias.Config{}, nil, fmt.Errorf("standfast: %w", err)
	}
	ours, _, err := sqldriver.FromURL(source.URL())
	return ours, sender{binaryParameters: cfg.BinaryParameters}.layer, err
}

func read(name string) (source dsn.Source, cfg libpq.Config, err error) {
	name, listed, err := cutHostList(name)
	if err != nil {
		return source, cfg, err
	}
	if cfg, err = libpq.NewConfig(name); err != nil {
		return source, cfg, withoutValues(err)
	}
	source = dsn.Source{Engine: dsn.Postgres, User: cfg.User, Password: cfg.Password, Database: cfg.Database, Hosts: listed}
	if listed == nil {
		if source.Hosts, err = hostsOf(cfg); err != nil {
			return source, cfg, err
		}
	}
	source.Options = optionsOf(cfg)
	return source, cfg, cmp.Or(checkTLS(cfg), checkText(source))
}

// urlHosts matches a URL up to the end of its hosts, which are group 2.
var urlHosts = regexp.MustCompile(`^(postgres(?:ql)?://(?:[^/?#]*@)?)([^/?#]*)`)

// cutHostList takes the hosts after the first out of a URL that has several, as lib/pq cannot
// read those with their ports. The first stays, so that the host is not taken from the environment.
func cutHostList(name string) (rest string, hosts []dsn.Addr, err error) {
	parts := urlHosts.FindStringSubmatch(name)
	if parts == nil || !strings.Contains(parts[2], ",") {
		return name, nil, nil
	}
	source, err := dsn.Parse(name)
	if err != nil {
		return "", nil, err
	}
	return parts[1] + "localhost" + name[len(parts[0]):], source.Hosts, nil
}

func hostsOf(cfg libpq.Config) (hosts []dsn.Addr, err error) {
	for _, h := range append([]libpq.ConfigMultihost{{Host: cfg.Host, Hostaddr: cfg.Hostaddr, Port: cfg.Port}}, cfg.Multi...) {
		host := cmp.Or(h.Host, "localhost")
		if h.Hostaddr.IsValid() {
			if host != "localhost" {
				return nil, errors.New("a host cannot have both a name and an address; keep one of host and hostaddr")
			}
			host = h.Hostaddr.String()
		}
		hosts = append(hosts, dsn.Addr{Host: host, Port: int(h.Port)})
	}
	return hosts, nil
}

// optionsOf leaves out disable_prepared_binary_result, as results always come as text.
func optionsOf(cfg libpq.Config) url.Values {
	options := url.Values{}
	for key, value := range cfg.Runtime { // the keys of a pool or an alias, and the server's variables
		options.Set(key, value)
	}
	set := func(key, value string, unless ...string) {
		if value != "" && !slices.Contains(unless, value) {
			options.Set(key, value)
		}
	}
	set("sslmode", string(cmp.Or(cfg.SSLMode, libpq.SSLModeRequire)))
	set("sslrootcert", cfg.SSLRootCert)
	set("sslcert", cfg.SSLCert)
	set("sslkey", cfg.SSLKey)
	set("sslnegotiation", string(cfg.SSLNegotiation))
	set("ssl_min_protocol_version", string(cfg.SSLMinProtocolVersion), "TLSv1.0")
	set("ssl_max_protocol_version", string(cfg.SSLMaxProtocolVersion))
	if !cfg.SSLSNI {
		set("sslsni", "0")
	}
	set("passfile", cfg.Passfile)
	set("krbsrvname", cfg.KrbSrvname)
	set("krbspn", cfg.KrbSpn)
	set("min_protocol_version", string(cfg.MinProtocolVersion), "3.0")
	set("max_protocol_version", string(cfg.MaxProtocolVersion), "3.0")
	set("connect_timeout", strconv.Itoa(max(int(cfg.ConnectTimeout.Seconds()), 0)), "0")
	set("target_session_attrs", string(cfg.TargetSessionAttrs))
	set("load_balance_hosts", string(cfg.LoadBalanceHosts))
	set("options", cfg.Options)
	set("application_name", cfg.ApplicationName)
	set("client_encoding", cfg.ClientEncoding)
	set("datestyle", cfg.Datestyle)
	return options
}

func checkTLS(cfg libpq.Config) error {
	const instead = "open a registry with pool.WithPgxConfig, and name its alias here"
	switch {
	case cfg.SSLInline:
		return errors.New("option sslinline: certificates are read from files; for others, " + instead)
	case strings.HasPrefix(string(cfg.SSLMode), "pqgo-"):
		return errors.New("option sslmode: only lib/pq can see what pq.RegisterTLSConfig was given; " + instead)
	}
	return nil
}

var optionName = regexp.MustCompile(`^[\w.-]+$`)

// checkText refuses what lib/pq would misread in a way that puts a password in a log.
func checkText(source dsn.Source) error {
	values := []string{source.User, source.Database}
	for _, addr := range source.Hosts {
		values = append(values, addr.Host)
	}
	for key := range source.Options {
		if !optionName.MatchString(key) {
			return errNotForLibpq
		}
		values = append(values, source.Options.Get(key))
	}
	if slices.ContainsFunc(values, func(value string) bool { return strings.HasPrefix(value, "password=") }) {
		return errors.New("the setting before the password has no value; write '' for none")
	}
	return nil
}

var (
	errNotForLibpq = errors.New(`lib/pq cannot read the connection string; write postgres://user:password@host/database with special characters escaped, ` +
		`or host=db1 user=app password='a b', or "alias:NAME"`)
	// quoted matches a value as %q writes it, or the name of an option with the words before it.
	quoted = regexp.MustCompile(`(?:wrong value for )?"(?:[^"\\]|\\.)*"`)
)

// withoutValues keeps lib/pq's reason, but not the parts of the string that it quotes. In a broken
// string any of them may belong to the password.
func withoutValues(err error) error {
	if !strings.HasPrefix(err.Error(), "pq: ") { // an error of syntax
		return errNotForLibpq
	}
	return errors.New(quoted.ReplaceAllStringFunc(err.Error(), func(match string) string {
		if match[0] != '"' || match == `"UTF8"` || match == `"ISO, MDY"` {
			return match
		}
		return dsn.Hidden
	}))
}
