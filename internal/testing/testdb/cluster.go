package testdb

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/standfast-db/standfast/internal/dsn"
)

// The login for the code under test. User may create tables in Database, and has
// no other privilege. Password needs escaping in a URL, and is easy to search
// for: its first eight characters are the same escaped or not.
const (
	User     = "app"
	Password = "s3cr3tZq@w/x#y:z?%&+ k"
	Database = "shop"
)

// The login that standbys use.
const (
	replicationUser     = "replicator"
	replicationPassword = "replicator"
)

const maxNodes = 16

// Options describe a cluster. The zero value is one plain server.
type Options struct {
	// Nodes is the number of servers, 1 by default. Node 0 is the primary and
	// the others are its read-only standbys.
	Nodes int
	// Sync makes each commit wait, without a timeout, until one standby has
	// received it. So after a promotion, commits wait until a node follows the
	// new primary. A MariaDB or MySQL standby that restarts forgets what it has
	// received and not yet applied.
	Sync bool
	// TLS makes the servers offer TLS. Node i listens on 127.0.0.(i+1), and its
	// certificate is valid only for that address and its TLSName.
	TLS bool
	// Durable turns fsync on. Commits survive Kill without it.
	Durable bool
	// SamePort puts node i on 127.0.0.(i+1), and all nodes on one port.
	SamePort bool
	// Settings are server settings for every node. They override the defaults.
	Settings map[string]string
}

// Cluster is a set of servers that began as one primary and its standbys.
type Cluster struct {
	Engine dsn.Engine
	Nodes  []*Node
	// CAFile is the PEM file of the CA that signed the nodes' certificates. It
	// is empty without Options.TLS.
	CAFile string

	opts     Options
	srv      server
	box      *Sandbox
	ports    []*Port
	roots    *x509.CertPool
	serverID atomic.Uint32 // the last one given out
}

// Start returns a cluster whose nodes accept queries and whose standbys are
// streaming. ctx bounds the start only. The caller must call Close.
func Start(ctx context.Context, engine dsn.Engine, opts Options) (*Cluster, error) {
	if opts.Nodes == 0 {
		opts.Nodes = 1
	}
	if opts.Nodes < 1 || opts.Nodes > maxNodes {
		return nil, fmt.Errorf("testdb: Nodes is %d, and must be from 1 to %d", opts.Nodes, maxNodes)
	}
	if opts.Sync && opts.Nodes == 1 {
		return nil, errors.New("testdb: Sync needs at least 2 nodes")
	}
	opts.Settings = maps.Clone(opts.Settings)
	srv, err := findServer(engine)
	if err != nil {
		return nil, err
	}
	source, err := template(ctx, engine, srv)
	if err != nil {
		return nil, err
	}
	c, err := newCluster(engine, srv, opts)
	if err != nil {
		return nil, err
	}
	if err := c.boot(ctx, source); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// newCluster lays out the nodes' folders and addresses, and starts nothing.
func newCluster(engine dsn.Engine, srv server, opts Options) (*Cluster, error) {
	box, err := newSandbox(dataParent(opts))
	if err != nil {
		return nil, err
	}
	c := &Cluster{Engine: engine, opts: opts, srv: srv, box: box}
	for i := range opts.Nodes {
		if err := c.addNode(i); err != nil {
			return nil, errors.Join(err, c.Close())
		}
	}
	return c, nil
}

// dataParent returns the folder for a cluster's files. A test's go to memory if there is room
// and TMPDIR names no other place: making and removing a PostgreSQL's thousand files on a
// disk takes longer than most tests do.
func dataParent(opts Options) string {
	if dir := memoryFolder(); dir != "" && testing.Testing() && !opts.Durable && os.Getenv("TMPDIR") == "" {
		return dir
	}
	return os.TempDir()
}

func (c *Cluster) addNode(i int) (err error) {
	if i == 0 || !c.opts.SamePort {
		port, err := ClaimPort()
		if err != nil {
			return err
		}
		c.ports = append(c.ports, port)
	}
	n := &Node{cluster: c, srv: c.srv, name: fmt.Sprint("node", i)}
	n.TLSName = n.name + ".standfast.test"
	n.Addr = dsn.Addr{Host: loopback, Port: c.ports[len(c.ports)-1].Number}
	if c.opts.SamePort || c.opts.TLS {
		n.Addr.Host = fmt.Sprint("127.0.0.", i+1)
	}
	n.now.serverID = c.serverID.Add(1)
	if i > 0 {
		n.now.upstream = c.Nodes[0]
	}
	if n.dir, err = c.box.Mkdir(n.name); err != nil {
		return err
	}
	if n.admin, n.observer, err = c.srv.openAdmin(n); err != nil {
		return err
	}
	// With no idle connections, none is stale after a restart.
	n.admin.SetMaxIdleConns(0)
	c.Nodes = append(c.Nodes, n)
	return nil
}

// boot starts every node from the same files, so no standby needs a backup.
func (c *Cluster) boot(ctx context.Context, source string) error {
	if c.opts.TLS {
		if err := c.issueCertificates(); err != nil {
			return err
		}
	}
	if err := each(c.Nodes, func(n *Node) error { return copyFolder(n.dataDir(), source, c.box.uid, c.box.gid) }); err != nil {
		return err
	}
	if err := c.srv.personalise(c); err != nil {
		return err
	}
	if err := each(c.Nodes, func(n *Node) error { return n.launch(ctx) }); err != nil {
		return err
	}
	return each(c.Nodes[1:], func(n *Node) error { return n.join(ctx) })
}

// each runs f on all nodes at once.
func each(nodes []*Node, f func(*Node) error) error {
	errs := make([]error, len(nodes))
	var wg sync.WaitGroup
	for i, n := range nodes {
		wg.Go(func() { errs[i] = f(n) })
	}
	wg.Wait()
	return errors.Join(errs...)
}

// URL is User's URL for the given nodes, or for all if none is given. It has a
// query string only with Options.TLS, where it asks for full verification.
func (c *Cluster) URL(nodes ...*Node) string {
	if len(nodes) == 0 {
		nodes = c.Nodes
	}
	addrs := make([]dsn.Addr, len(nodes))
	for i, n := range nodes {
		addrs[i] = n.Addr
	}
	return c.URLFor(addrs...)
}

// URLFor is like URL for other TCP addresses, such as a [Proxy]'s.
func (c *Cluster) URLFor(addrs ...dsn.Addr) string {
	hosts := make([]string, len(addrs))
	for i, a := range addrs {
		hosts[i] = a.String()
	}
	u := url.URL{
		Scheme: string(c.Engine),
		User:   url.UserPassword(User, Password),
		Host:   strings.Join(hosts, ","),
		Path:   "/" + Database,
	}
	if c.opts.TLS {
		u.RawQuery = url.Values{"sslmode": {"verify-full"}, "sslrootcert": {c.CAFile}}.Encode()
	}
	return u.String()
}

// WaitReplicated returns when each standby has applied all that its primary had
// committed. It skips a standby that cannot: one that is paused, down or frozen,
// or whose primary is down or frozen.
func (c *Cluster) WaitReplicated(ctx context.Context) error {
	return each(c.Nodes, func(n *Node) error {
		if s := n.state(); s.replicates() {
			return n.catchUp(ctx, s.upstream)
		}
		return nil
	})
}

// Close kills the servers and removes their files. It may be called again.
func (c *Cluster) Close() error {
	err := c.box.Close()
	for _, n := range c.Nodes {
		n.Kill()
		c.srv.release(n)
		err = errors.Join(err, n.admin.Close(), n.observer.Close())
	}
	for _, p := range c.ports {
		p.Release()
	}
	return err
}
