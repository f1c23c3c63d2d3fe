package alias

import (
	"slices"
	"time"

	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/topology"
)

// Config is a whole configuration. A zero field means its default.
type Config struct {
	// Pools holds the pool aliases by name.
	Pools map[string]Pool
	// Aliases holds the functional aliases by name.
	Aliases map[string]Alias
	// Audit configures the audit trail.
	Audit Audit

	warnings []string
}

// Warnings lists the settings that are valid, but will not do what their author
// may expect. Only the result of [Config.Resolve] has them. A registry logs them.
func (c Config) Warnings() []string { return slices.Clone(c.warnings) }

// Pool is a pool alias: one database, on one or more hosts.
type Pool struct {
	// URL names the engine, user, hosts and database. Required.
	URL string
	// PasswordFile holds the password, and is read for each connect.
	PasswordFile string
	// MinConns is how many connections are kept open to each host in use.
	// Default: 0.
	MinConns int
	// MaxConns is the most connections to each host. Default: 10.
	MaxConns int
	// ConnectTimeout is how long an address may be silent in a connect. The first
	// query and the hooks each get as long again. Default: 3s.
	ConnectTimeout time.Duration
	// AcquireTimeout bounds the wait for a busy pool. Default: 30s.
	AcquireTimeout time.Duration
	// IdleTimeout closes a connection that stays unused. Default: 10m.
	IdleTimeout time.Duration
	// MaxLifetime replaces a connection of this age, less up to a tenth as
	// jitter. Default: 30m.
	MaxLifetime time.Duration
	// StatementCache is how many prepared statements each MySQL or MariaDB
	// connection keeps. Zero turns the cache off. Default: 32.
	StatementCache *int
	// CommitTable is the table of the aliases with ExactlyOnce, with an optional
	// schema. Default: standfast_commits.
	CommitTable string

	// Failover says how calls wait for a host, and which host they get.
	Failover failover.Config
	// Topology says how the hosts are found and probed.
	Topology topology.Config
	// EFM aborts the calls that wait on a dead host.
	EFM efm.Config
	// Monitoring applies to the monitors' connections only.
	Monitoring Monitoring
}

// Monitoring holds what applies to the monitors' connections only.
type Monitoring struct {
	// ConnectTimeout bounds a monitor's connect, and its wait for an answer.
	// Default: the pool's ConnectTimeout.
	ConnectTimeout time.Duration
	// Options are driver options that replace or add to those in the URL. In
	// a file they are all the other keys under monitoring.
	Options map[string]string
}

// Alias is a functional alias: a purpose for which a service uses a pool.
type Alias struct {
	// Pool names the pool alias. Required.
	Pool string
	// Description is shown to operators.
	Description string
	// Mode says which hosts suit the alias. Default: the pool's.
	Mode failover.Mode
	// MaxConns caps the connections that the alias holds at a time.
	// Default: no cap.
	MaxConns int
	// ReservedConns is how many connections to each of its hosts the other
	// aliases cannot take from it. Default: 0.
	ReservedConns int
	// MaxWait bounds its wait for a busy pool, if that is sooner than the
	// pool's AcquireTimeout. Default: no bound of its own.
	MaxWait time.Duration
	// FailFast makes calls fail at once while no suitable host answers.
	// Default: false.
	FailFast bool
	// ExactlyOnce hides a lost connection from the callers. It finds out whether a
	// write has committed, and runs it again if not. That needs the pool's CommitTable,
	// and adds a row to each transaction. Default: false.
	ExactlyOnce bool
	// TransactionReplay also hides the loss of a transaction that the caller has opened. It
	// runs the statements again, and goes on only if their results are the same. It implies
	// ExactlyOnce. Default: false.
	TransactionReplay bool
	// RetryReads repeats a read whose connection was lost before its first row.
	// Default: true with ExactlyOnce or a reader mode.
	RetryReads *bool
}

// Audit configures the audit trail.
type Audit struct {
	// Alias names the functional alias of the loggers that name none.
	Alias string
	// Table is the audit table, with an optional schema. Default: audit_log.
	Table string
	// FailedDir is the folder of the FailedAudit files. A leading "~" is the home
	// folder. Default: logs.
	FailedDir string
	// FailFastLoggers names the loggers that use fail-fast. Default: all.
	FailFastLoggers []string
	// WriteTimeout bounds one attempt. Default: 5s.
	WriteTimeout time.Duration
	// Replay takes the FailedAudit files to the table automatically.
	// Default: true.
	Replay *bool
	// ResendWindow is how long a committed entry is remembered, to be sent
	// again after a failover. Zero turns that off. Default: 1m.
	ResendWindow *time.Duration
	// ResendMemoryMB bounds the remembered entries of each alias, in MiB.
	// Default: 32.
	ResendMemoryMB int
	// MaxFileMB is the size at which the next FailedAudit file is begun, in
	// MiB. Default: 16.
	MaxFileMB int
	// MaxDirMB caps the audit files in FailedDir together, in MiB.
	// Default: no cap.
	MaxDirMB int
	// Loggers holds the loggers by name.
	Loggers map[string]Logger
}

// Logger configures one audit logger.
type Logger struct {
	// Alias names the functional alias. Default: Audit.Alias.
	Alias string
	// MaxRetries is how often an entry is tried again after a transient
	// error. Default: 3.
	MaxRetries *int
	// WaitBetweenRetries is the pause before each retry. Default: 5s.
	WaitBetweenRetries time.Duration
}
