package metrics

import (
	"errors"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
)

// Names are spelt out and not taken from package semconv, so that no upgrade
// renames a series under a dashboard.
const (
	keyPool      attribute.Key = "db.client.connection.pool.name"
	keyConnState attribute.Key = "db.client.connection.state"
	keyAddress   attribute.Key = "server.address"
	keyPort      attribute.Key = "server.port"
	keyPeer      attribute.Key = "network.peer.address"
	keyAlias     attribute.Key = "standfast.alias"
	keyReason    attribute.Key = "standfast.reason"
	keyHostState attribute.Key = "standfast.host.state"
)

// waitBuckets are the bounds, in seconds, that the semantic conventions advise for
// the duration of a database call. The SDK's own are meant for milliseconds.
var waitBuckets = []float64{0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10}

type instruments struct {
	connections, limit, idleMin, pending, timeouts                metric.Int64Observable
	ready, tripped, held, acquired, waits, rejected, lost         metric.Int64Observable
	abandoned, aliasOverloaded, hostOverloaded, hostStalled       metric.Int64Observable
	repeated, settled, unsettled, readsWaited, readsOnWriter      metric.Int64Observable
	txReplayed, txNotReplayed                                     metric.Int64Observable
	failovers, aborts, droppedEvents                              metric.Int64Observable
	hostState, dials, dialErrors                                  metric.Int64Observable
	written, spooled, replayed, resent, setAside, failed, backlog metric.Int64Observable
	rejectedOnDisk, damagedOnDisk, folderWritable                 metric.Int64Observable
	waitTime, lag                                                 metric.Float64Observable
	waitHistogram                                                 metric.Float64Histogram
}

func newInstruments(m *builder) instruments {
	return instruments{
		connections: m.upDownCounter("db.client.connection.count", "{connection}", "Open connections, by state."),
		limit:       m.upDownCounter("db.client.connection.limit", "{connection}", "The most connections allowed: max_conns."),
		idleMin:     m.upDownCounter("db.client.connection.idle.min", "{connection}", "Connections kept open to a host in use: min_conns."),
		pending:     m.upDownCounter("db.client.connection.pending_requests", "{request}", "Callers who wait for a connection, a suitable host or their alias's cap."),
		timeouts:    m.counter("db.client.connection.timeouts", "{timeout}", "Waits for a connection that ran out of time."),

		waitHistogram: m.secondsHistogram("db.client.connection.wait_time", "Time that a caller waited for a connection. Calls that did not wait are left out.", waitBuckets),

		ready:    m.gauge("standfast.alias.ready", "", "1 while the alias has a suitable host."),
		tripped:  m.gauge("standfast.alias.tripped", "", "1 while the alias is in fail-fast mode."),
		held:     m.upDownCounter("standfast.alias.connections", "{connection}", "Connections that the alias holds."),
		acquired: m.counter("standfast.alias.acquired", "{connection}", "Connections handed to the alias's callers."),
		waits:    m.counter("standfast.alias.waits", "{wait}", "Waits for a connection."),
		waitTime: m.secondsCounter("standfast.alias.wait_time", "Time spent in waits for a connection."),
		rejected: m.counter("standfast.alias.rejected", "{call}", "Calls refused in fail-fast mode."),
		lost:     m.counter("standfast.alias.lost", "{call}", "Calls that lost their connection."),

		repeated:  m.counter("standfast.alias.repeated", "{call}", "Times that a call was made again: one outside a transaction, or the first in one."),
		settled:   m.counter("standfast.alias.settled", "{commit}", "Lost commits whose outcome exactly_once has found out."),
		unsettled: m.counter("standfast.alias.unsettled", "{commit}", "Lost commits that exactly_once had to leave unknown."),

		txReplayed:    m.counter("standfast.alias.replayed", "{transaction}", "Times that a lost transaction was run again, with the same results."),
		txNotReplayed: m.counter("standfast.alias.not_replayed", "{transaction}", "Lost transactions that transaction_replay had to give up, by the reason."),

		readsWaited:   m.counter("standfast.alias.reads_waited", "{call}", "Reads that waited for a reader to have their request's writes."),
		readsOnWriter: m.counter("standfast.alias.reads_on_writer", "{call}", "Such reads that went to the writer."),

		abandoned:       m.counter("standfast.alias.abandoned", "{call}", "Calls and transactions broken off because their context ended."),
		aliasOverloaded: m.gauge("standfast.alias.overloaded", "", "1 while callers keep being turned away at the alias's max_conns."),
		hostStalled:     m.gauge("standfast.host.stalled", "", "1 while calls hang on the host, although it answers."),
		hostOverloaded:  m.gauge("standfast.host.overloaded", "", "1 while callers keep being turned away for lack of a connection to the host."),

		failovers:     m.counter("standfast.pool.failovers", "{failover}", "Changes of writer."),
		aborts:        m.counter("standfast.pool.efm_aborts", "{abort}", "Times that EFM gave a host up."),
		droppedEvents: m.counter("standfast.events.dropped", "{event}", "Events that slow subscribers have missed."),

		hostState:  m.gauge("standfast.host.state", "", "1 for the host's state, and 0 for each other state."),
		dials:      m.counter("standfast.host.dials", "{connect}", "Connects for callers and for min_conns."),
		dialErrors: m.counter("standfast.host.dial_errors", "{connect}", "Connects that failed."),
		lag:        m.secondsGauge("standfast.host.lag", "How far a reader is behind. It has no sample where that is not measured, as without max_lag."),

		written:  m.counter("standfast.audit.written", "{entry}", "Entries that Log committed in the table."),
		spooled:  m.counter("standfast.audit.spooled", "{entry}", "Entries that Log synced to a FailedAudit file."),
		replayed: m.counter("standfast.audit.replayed", "{entry}", "Entries taken from files to the table."),
		resent:   m.counter("standfast.audit.resent", "{entry}", "Entries sent again after a failover or restart."),
		setAside: m.counter("standfast.audit.set_aside", "{entry}", "Rejected entries and damaged lines, which need a person."),
		failed:   m.counter("standfast.audit.failed", "{entry}", "Calls of Log that returned an error."),
		// Gauges, since processes that share a folder each report all of it.
		backlog:        m.gauge("standfast.audit.backlog", "{entry}", "Entries that wait in FailedAudit files."),
		rejectedOnDisk: m.gauge("standfast.audit.rejected", "{entry}", "Entries in RejectedAudit files, which need a person."),
		damagedOnDisk:  m.gauge("standfast.audit.damaged", "{entry}", "Lines in DamagedAudit files, which need a person."),
		folderWritable: m.gauge("standfast.audit.folder_writable", "", "1 while an entry could be written to a FailedAudit file."),
	}
}

// builder collects the observable instruments that it makes, and the errors of all.
type builder struct {
	meter metric.Meter
	made  []metric.Observable
	err   error
}

func (m *builder) keep(instrument metric.Observable, err error) {
	m.made, m.err = append(m.made, instrument), errors.Join(m.err, err)
}

func (m *builder) counter(name, unit, help string) metric.Int64Observable {
	i, err := m.meter.Int64ObservableCounter(name, metric.WithUnit(unit), metric.WithDescription(help))
	m.keep(i, err)
	return i
}

func (m *builder) upDownCounter(name, unit, help string) metric.Int64Observable {
	i, err := m.meter.Int64ObservableUpDownCounter(name, metric.WithUnit(unit), metric.WithDescription(help))
	m.keep(i, err)
	return i
}

func (m *builder) gauge(name, unit, help string) metric.Int64Observable {
	i, err := m.meter.Int64ObservableGauge(name, metric.WithUnit(unit), metric.WithDescription(help))
	m.keep(i, err)
	return i
}

func (m *builder) secondsCounter(name, help string) metric.Float64Observable {
	i, err := m.meter.Float64ObservableCounter(name, metric.WithUnit("s"), metric.WithDescription(help))
	m.keep(i, err)
	return i
}

func (m *builder) secondsGauge(name, help string) metric.Float64Observable {
	i, err := m.meter.Float64ObservableGauge(name, metric.WithUnit("s"), metric.WithDescription(help))
	m.keep(i, err)
	return i
}

func (m *builder) secondsHistogram(name, help string, buckets []float64) metric.Float64Histogram {
	i, err := m.meter.Float64Histogram(name, metric.WithUnit("s"), metric.WithDescription(help), metric.WithExplicitBucketBoundaries(buckets...))
	m.err = errors.Join(m.err, err)
	return i
}
