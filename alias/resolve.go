package alias

import (
	"cmp"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/discovery/rds"
)

// Resolve checks c as [Parse] does, and returns the settings that will apply:
// defaults are filled in, names are spelled as where they are defined, and URL
// options that are settings have moved to their fields. A mode that nothing
// sets stays empty, as it depends on the hosts. CommitTable and RetryReads stay
// unset too, as their defaults apply only with other settings.
//
// What a PostgreSQL pool and its URL leave out comes from libpq's service file and
// PG* variables.
//
// The result shares no memory with c, and resolves to itself. ${VAR} is not
// expanded.
func (c Config) Resolve() (Config, error) {
	r := report{warnings: c.Warnings()}
	c = r.config(c)
	c.warnings = r.warnings
	if err := r.err(); err != nil {
		return Config{}, err
	}
	return c, nil
}

// Resolve is [Config.Resolve] for the audit section alone. It cannot check that
// the aliases exist. An empty section is valid.
func (a Audit) Resolve() (Audit, error) {
	var r report
	walk(auditPath, reflect.ValueOf(&a).Elem(), r.checkValue)
	a = r.audit(a, func(_ path, alias string) string { return alias })
	if err := r.err(); err != nil {
		return Audit{}, err
	}
	return a, nil
}

var (
	poolsPath   = path("").to("pools")
	aliasesPath = path("").to("aliases")
	auditPath   = path("").to("audit")
)

func (r *report) config(c Config) Config {
	walk("", reflect.ValueOf(&c).Elem(), r.checkValue)
	pools := r.names(poolsPath, "pool", sortedKeys(c.Pools))
	aliases := r.names(aliasesPath, "alias", sortedKeys(c.Aliases))
	if len(c.Pools) == 0 {
		r.add(poolsPath, "missing; define at least one pool, with its url")
	}
	for _, name := range pools.sorted {
		c.Pools[name] = r.pool(poolsPath.to(name), c.Pools[name])
	}
	for _, name := range aliases.sorted {
		p, a := aliasesPath.to(name), c.Aliases[name]
		a.Pool = r.find(p.to("pool"), a.Pool, pools)
		if pool, ok := c.Pools[a.Pool]; ok {
			a.Mode = cmp.Or(a.Mode, pool.Failover.Mode)
			if a.ExactlyOnce && usesReaders(a.Mode) {
				r.warn(p.to("exactly_once"), "a reader can neither write nor settle a commit, and the mode %s repeats reads without it", a.Mode)
			}
			if a.TransactionReplay && usesReaders(a.Mode) {
				r.warn(p.to("transaction_replay"), "it implies exactly_once, but in the mode %s a reader can neither write nor settle a commit", a.Mode)
			}
			if a.MaxConns > pool.MaxConns && r.maxConnsKnown(poolsPath.to(a.Pool)) {
				r.add(p.to("max_conns"), "%d is above the %d of pool %s; lower it, or raise the pool's max_conns", a.MaxConns, pool.MaxConns, quote(a.Pool))
			}
		}
		c.Aliases[name] = a
	}
	r.reserves(c)
	c.Audit = r.audit(c.Audit, func(p path, name string) string {
		name = r.find(p, name, aliases)
		if mode := c.Aliases[name].Mode; usesReaders(mode) {
			r.add(p, "alias %s has the mode %s, but audit entries need the writer; give it the mode %s", quote(name), mode, failover.StrictWriter)
		}
		return name
	})
	walk("", reflect.ValueOf(&c).Elem(), r.checkZero)
	return c
}

func usesReaders(mode failover.Mode) bool {
	return mode == failover.StrictReader || mode == failover.ReaderOrWriter
}

func (r *report) pool(p path, pool Pool) Pool {
	hosts := r.moveOptions(p, &pool, nil)
	pool.PasswordFile = r.expandHome(p.to("password_file"), pool.PasswordFile)
	pool.MaxConns = cmp.Or(pool.MaxConns, 10)
	pool.ConnectTimeout = cmp.Or(pool.ConnectTimeout, 3*time.Second)
	pool.AcquireTimeout = cmp.Or(pool.AcquireTimeout, 30*time.Second)
	pool.IdleTimeout = cmp.Or(pool.IdleTimeout, 10*time.Minute)
	pool.MaxLifetime = cmp.Or(pool.MaxLifetime, 30*time.Minute)
	pool.StatementCache = cmp.Or(pool.StatementCache, new(32))
	if pool.CommitTable = strings.TrimSpace(pool.CommitTable); pool.CommitTable != "" {
		r.checkTable(p.to("commit_table"), pool.CommitTable)
	}
	pool.Failover = pool.Failover.WithDefaults()
	pool.Topology = pool.Topology.WithDefaults()
	pool.EFM = pool.EFM.WithDefaults()
	pool.Monitoring.ConnectTimeout = cmp.Or(pool.Monitoring.ConnectTimeout, pool.ConnectTimeout)

	if pool.MinConns > pool.MaxConns && r.maxConnsKnown(p) {
		r.add(p.to("min_conns"), "%d is above max_conns, which is %d; lower it, or raise max_conns", pool.MinConns, pool.MaxConns)
	}
	if ratio := *pool.Failover.MinFlawlessRatio; ratio > 1 {
		r.add(p.to("failover", "min_flawless_ratio"), "%v is above 1; give a share from 0 to 1, such as 0.5", ratio)
	}
	if pattern := pool.Topology.HostPattern; pattern != "" {
		if _, err := rds.ParsePattern(pattern); err != nil {
			r.add(p.to("topology", "host_pattern"), "%v", err)
		}
	}
	if len(hosts) > 0 {
		r.endpoints(p, &pool, hosts)
	}
	for key := range pool.Monitoring.Options {
		switch fold(key) {
		case "host", "hostaddr", "port", "socket":
			r.add(p.to("monitoring", key), "the monitors must watch the pool's own hosts; remove it")
		}
	}
	return pool
}

// maxConnsKnown reports whether max_conns of the pool at p was read without a
// problem, so that other settings can be checked against it.
func (r *report) maxConnsKnown(p path) bool {
	_, written := r.positions[p.to("max_conns")]
	return !r.hasProblem(p.to("max_conns")) && (written || !r.hasProblem(p.to("url")))
}

// tableName is safe in SQL on both engines, and short enough for both.
var tableName = regexp.MustCompile(`^(?:([A-Za-z_]\w*)\.)?([A-Za-z_]\w*)$`)

func (r *report) checkTable(p path, name string) {
	const longest = 63
	if parts := tableName.FindStringSubmatch(name); parts == nil || max(len(parts[1]), len(parts[2])) > longest {
		r.add(p, "%s is not a table name; write table or schema.table, each of up to 63 ASCII letters, digits and _, with no digit first", quote(name))
	}
}

// audit resolves the section. writer checks the name of an alias, and returns
// its right spelling.
func (r *report) audit(a Audit, writer func(path, string) string) Audit {
	if a.Alias = strings.TrimSpace(a.Alias); a.Alias != "" {
		a.Alias = writer(auditPath.to("alias"), a.Alias)
	}
	a.Table = cmp.Or(strings.TrimSpace(a.Table), "audit_log")
	r.checkTable(auditPath.to("table"), a.Table)
	a.FailedDir = r.expandHome(auditPath.to("failed_dir"), cmp.Or(a.FailedDir, "logs"))
	a.WriteTimeout = cmp.Or(a.WriteTimeout, 5*time.Second)
	a.Replay = cmp.Or(a.Replay, new(true))
	a.ResendWindow = cmp.Or(a.ResendWindow, new(time.Minute))
	a.ResendMemoryMB = cmp.Or(a.ResendMemoryMB, 32)
	a.MaxFileMB = cmp.Or(a.MaxFileMB, 16)
	loggers := r.names(auditPath.to("loggers"), "logger", sortedKeys(a.Loggers))
	for _, name := range loggers.sorted {
		p, logger := auditPath.to("loggers", name, "alias"), a.Loggers[name]
		if logger.Alias = strings.TrimSpace(logger.Alias); logger.Alias != "" {
			logger.Alias = writer(p, logger.Alias)
		} else if logger.Alias = a.Alias; a.Alias == "" && !r.hasProblem(auditPath.to("alias")) {
			r.add(p, "missing; name an alias here, or in audit.alias")
		}
		logger.MaxRetries = cmp.Or(logger.MaxRetries, new(3))
		logger.WaitBetweenRetries = cmp.Or(logger.WaitBetweenRetries, 5*time.Second)
		a.Loggers[name] = logger
	}
	for i, name := range a.FailFastLoggers {
		a.FailFastLoggers[i] = r.find(auditPath.to("fail_fast_loggers", strconv.Itoa(i)), name, loggers)
	}
	return a
}

// nameSet holds the names that one section defines.
type nameSet struct {
	path     path
	kind     string
	sorted   []string
	spelling map[string]string // by folded name
}

func (r *report) names(p path, kind string, sorted []string) nameSet {
	set := nameSet{p, kind, sorted, map[string]string{}}
	for _, name := range sorted {
		first, twice := set.spelling[fold(name)]
		switch {
		case twice:
			r.add(p.to(name), "given twice, also as %s, and letter case does not count; remove or rename one", quote(first))
			continue
		case name == "" || name != strings.TrimSpace(name) || strings.ContainsFunc(name, unicode.IsControl):
			r.add(p.to(name), "the name is empty, or has a control character or spaces around it; rename it")
		}
		set.spelling[fold(name)] = name
	}
	return set
}

// find returns name as it is spelled in set, and reports it if it is not there.
func (r *report) find(p path, name string, set nameSet) string {
	exact, ok := set.spelling[fold(name)]
	switch {
	case ok:
		return exact
	case r.hasProblem(set.path):
	case fold(name) == "":
		r.add(p, "missing; %s", r.hint("", set.sorted))
	default:
		r.add(p, "there is no %s %s; %s", set.kind, quote(name), r.hint(name, set.sorted))
	}
	return name
}
