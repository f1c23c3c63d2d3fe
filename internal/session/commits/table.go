package commits

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/servererr"
)

// DefaultName is that of the table where the configuration gives none.
const DefaultName = "standfast_commits"

const (
	// formatVersion is that of the columns, the keys and the header.
	formatVersion = 1
	// maxServers bounds the runs of servers on which the table is known to have been opened.
	maxServers = 16
)

// Table is the commit table of one pool. It is safe for concurrent use.
type Table struct {
	dialect dialect
	name    []string
	hosts   []dsn.Addr // of the pool's URL
	warn    func(text string, cause error)
	known   atomic.Pointer[header]

	upkeepDue chan struct{}
	sweeper   sweeper // only Upkeep uses it

	mu       sync.Mutex // guards the fields below; never held during I/O
	openedOn []string   // BootIDs
	backlog  backlog
}

// header is the header row, and what was learnt on reading it. It is never modified.
type header struct {
	place
	tableID key
	// sweptBefore is the time before which markers may have been removed by others than their owner.
	sweptBefore int64
	// clockAhead is how far the server's clock is ahead of ours, in milliseconds.
	clockAhead int64
	// made is nil unless this process wrote the row.
	made *making
}

// making is when and where a header row was written.
type making struct {
	at time.Time
	on engine.Report
}

func (h *header) now() int64 { return time.Now().UnixMilli() + h.clockAhead }

// New checks the table's name, which may have a schema, and does no I/O. warn is told of
// upkeep that has failed.
func New(source *dsn.Source, name string, warn func(text string, cause error)) (*Table, error) {
	d, parts, err := parseName(source.Engine, cmp.Or(name, DefaultName))
	if err != nil {
		return nil, err
	}
	return &Table{dialect: d, name: parts, hosts: source.Hosts, warn: warn, upkeepDue: make(chan struct{}, 1)}, nil
}

// DDL returns the statement that makes the table.
func (t *Table) DDL() string { return t.dialect.ddl(quoteName(t.dialect, t.name...)) }

func (t *Table) String() string { return strings.Join(t.name, ".") }

// IsOpenOn reports whether the header has been read from conn's server. A new writer may
// lack a table that the old one had.
func (t *Table) IsOpenOn(conn engine.Conn) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.isOpenOn(conn)
}

func (t *Table) isOpenOn(conn engine.Conn) bool {
	return slices.Contains(t.openedOn, conn.Session().BootID)
}

// forgetServers has the table opened anew.
func (t *Table) forgetServers() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.openedOn = nil
}

// Open makes the table ready for transactions on link's server. link has no transaction open.
func (t *Table) Open(ctx context.Context, link *engine.Link) error {
	_, err := t.ensureOpen(ctx, link.Conn)
	if link.Classify(err) == engine.ReadOnly {
		return nil // the transaction will write nothing either
	}
	return err
}

func (t *Table) ensureOpen(ctx context.Context, conn engine.Conn) (*header, error) {
	if t.IsOpenOn(conn) {
		return t.known.Load(), nil
	}
	return t.open(ctx, conn)
}

// open reads the header, and makes it and the table if they are missing. It starts once more if what it has just
// made is missing, as a pooler may move to another server between two statements.
func (t *Table) open(ctx context.Context, conn engine.Conn) (*header, error) {
	h, err := t.tryOpen(ctx, conn)
	if errors.Is(err, errNoHeader) || errors.Is(err, errUnseen) || t.dialect.isNoTable(err) {
		return t.tryOpen(ctx, conn)
	}
	return h, err
}

func (t *Table) tryOpen(ctx context.Context, conn engine.Conn) (*header, error) {
	var at place
	var h *header
	var err error
	old := t.known.Load()
	if old != nil { // its place stays the same while it exists
		at = old.place
		h, err = t.readHeader(ctx, conn, at)
	}
	if old == nil || t.dialect.isNoTable(err) {
		if at, err = t.find(ctx, conn); err != nil {
			return nil, err
		}
		h, err = t.readHeader(ctx, conn, at)
	}
	if errors.Is(err, errNoHeader) {
		h, err = t.writeHeader(ctx, conn, at)
	}
	if err != nil {
		return nil, t.unusable(err)
	}
	t.remember(conn, h)
	return h, nil
}

// reread is open that makes nothing.
func (t *Table) reread(ctx context.Context, conn engine.Conn, at place) (*header, error) {
	h, err := t.readHeader(ctx, conn, at)
	if err == nil {
		t.remember(conn, h)
	}
	return h, err
}

// remember keeps a header that has just been read from conn's server.
func (t *Table) remember(conn engine.Conn, h *header) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if old := t.known.Load(); old != nil && old.tableID == h.tableID && h.made == nil {
		h.made = old.made
	}
	t.known.Store(h)
	if !t.isOpenOn(conn) {
		t.openedOn = append(t.openedOn[max(len(t.openedOn)-maxServers+1, 0):], conn.Session().BootID)
	}
}

// find returns the table's place, and makes it if need be.
func (t *Table) find(ctx context.Context, conn engine.Conn) (place, error) {
	at, err := t.dialect.locate(ctx, conn, t.name)
	if err == nil && at.table == "" {
		if err := t.create(ctx, conn, place{table: quoteName(t.dialect, t.name...), role: at.role}); err != nil {
			return place{}, err
		}
		at, err = t.dialect.locate(ctx, conn, t.name)
	}
	if err == nil {
		err = t.checkPrivileges(ctx, conn, at)
	}
	return at, t.unusable(err)
}

// create fails only if the table is missing afterwards, as another process may make it too.
func (t *Table) create(ctx context.Context, conn engine.Conn, at place) error {
	_, err := t.dialect.run(ctx, conn, at, t.dialect.creation(at.table))
	if err == nil || conn.Broken() {
		return err
	}
	if found, _ := t.dialect.locate(ctx, conn, t.name); found.table != "" {
		return nil
	}
	return t.notMade(err)
}

// checkPrivileges finds now what would otherwise show in the middle of a failover.
func (t *Table) checkPrivileges(ctx context.Context, conn engine.Conn, at place) error {
	if at.table == "" {
		return errUnseen
	}
	for _, statement := range []string{t.tombstone(at, key{}, ""), "DELETE FROM " + at.table + " WHERE id = " + t.dialect.literal(key{})} {
		if _, err := t.dialect.run(ctx, conn, at, "EXPLAIN "+statement); err != nil {
			return err
		}
	}
	return nil
}

var (
	errNoHeader = errors.New("it has no header row")
	errUnseen   = errors.New("the user cannot see it")
)

func (t *Table) readHeader(ctx context.Context, conn engine.Conn, at place) (*header, error) {
	d := t.dialect
	rows, err := d.run(ctx, conn, at, fmt.Sprintf("SELECT format_version, %s, swept_before, %s FROM %s WHERE id = %s LIMIT 1",
		d.selectKey("table_id"), d.nowMillis(), at.table, d.literal(key{})))
	if err == nil && len(rows) == 0 {
		err = errNoHeader
	}
	row, err := oneRow(4, rows, err)
	if err != nil {
		return nil, err
	}
	if row[0] != strconv.Itoa(formatVersion) {
		return nil, fmt.Errorf("it has the format %q, and this release knows only %d", row[0], formatVersion)
	}
	tableID, idErr := parseKey(row[1])
	sweptBefore, sweptErr := strconv.ParseInt(row[2], 10, 64)
	now, nowErr := strconv.ParseInt(row[3], 10, 64)
	if err := cmp.Or(idErr, sweptErr, nowErr); err != nil {
		return nil, fmt.Errorf("its header row is damaged: %w", err)
	}
	return &header{place: at, tableID: tableID, sweptBefore: sweptBefore, clockAhead: now - time.Now().UnixMilli()}, nil
}

// writeHeader returns the header that stands, which may be another caller's.
func (t *Table) writeHeader(ctx context.Context, conn engine.Conn, at place) (*header, error) {
	d, tableID := t.dialect, newKey(time.Now().UnixMilli())
	_, writeErr := d.run(ctx, conn, at, fmt.Sprintf("INSERT INTO %s (id, applied, format_version, table_id, swept_before) VALUES (%s, 0, %d, %s, 0)%s",
		at.table, d.literal(key{}), formatVersion, d.literal(tableID), d.onDuplicateSet("applied", "0")))
	h, err := t.readHeader(ctx, conn, at)
	if err != nil {
		return nil, cmp.Or(writeErr, err)
	}
	if h.tableID == tableID {
		h.made = &making{at: time.Now()}
		h.made.on, err = conn.Probe(ctx)
	}
	return h, err
}

// Check returns why the table could not be used, or nil. It makes and changes nothing.
func (t *Table) Check(ctx context.Context, conn engine.Conn) error {
	at, err := t.dialect.locate(ctx, conn, t.name)
	if err != nil {
		return t.unusable(err)
	}
	if at.table == "" {
		return t.notMade(t.dialect.checkCreate(ctx, conn, quoteName(t.dialect, t.name...)))
	}
	if err := t.checkPrivileges(ctx, conn, at); err != nil {
		return t.unusable(err)
	}
	if _, err := t.readHeader(ctx, conn, at); !errors.Is(err, errNoHeader) {
		return t.unusable(err)
	}
	return nil
}

// notMade and unusable return nil for a nil cause.
func (t *Table) notMade(cause error) error {
	if cause == nil {
		return nil
	}
	if servererr.MySQLNumber(cause) == errNoDatabase {
		return fmt.Errorf("standfast: exactly_once needs a table, and the URL names no database; set commit_table to database.%s: %w", t, cause)
	}
	ddl := strings.NewReplacer("(\n\t", "(", "\n\t", " ", "\n", "").Replace(t.DDL())
	return fmt.Errorf("standfast: exactly_once needs the table %s, which is missing and could not be made: %w; "+
		"have it made, and grant SELECT, INSERT, UPDATE and DELETE on it: %s", t, cause, ddl)
}

func (t *Table) unusable(cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("standfast: exactly_once cannot use the table %s, on which it needs SELECT, INSERT, UPDATE and DELETE: %w", t, cause)
}
