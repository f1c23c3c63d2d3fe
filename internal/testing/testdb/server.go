package testdb

import (
	"context"
	"database/sql"
	"fmt"
	"syscall"

	"github.com/standfast-db/standfast/internal/dsn"
)

// server is what differs between the engines. Methods that change a running
// node bring it in line with its role, which the caller has already set.
type server interface {
	// recipe returns the program and all else that decides a template's content.
	recipe() (program string, steps []string)
	// initialise makes the node's data folder from nothing, and leaves it stopped.
	initialise(context.Context, *Node) error
	// personalise sets a cluster's fresh copies of the template apart from others.
	personalise(*Cluster) error
	// command writes the node's configuration and says how to run it.
	command(*Node) (Command, error)
	stopSignal() syscall.Signal

	socketPath(*Node) string
	// openAdmin returns the handles of Node.Admin and Node.Observer.
	openAdmin(*Node) (admin, observer *sql.DB, err error)
	driverDSN(*Node) string
	// release frees what the node holds in this process.
	release(*Node)

	replicator
	// sessions lists the ids of User's connections.
	sessions(context.Context, *Node) ([]int64, error)
	endSession(ctx context.Context, n *Node, id int64) error
	setPassword(ctx context.Context, n *Node, password string) error
	limitConnections(ctx context.Context, n *Node, limit int) error
	applyReadOnly(context.Context, *Node) error
}

// replicator is the part of a server that deals with standbys.
type replicator interface {
	// attach points a running standby at its upstream.
	attach(context.Context, *Node) error
	// streaming returns nil if the standby is connected to its upstream.
	streaming(context.Context, *Node) error
	setReceiving(ctx context.Context, n *Node, on bool) error
	setApplying(ctx context.Context, n *Node, on bool) error
	progress(context.Context, *Node) (progress, error)
	// promote applies what the standby has received and ends its replication.
	promote(context.Context, *Node) error
	// diverged reports whether a standby that is not receiving holds anything
	// that primary does not.
	diverged(ctx context.Context, n, primary *Node) (bool, error)
	// clone makes the data folder of a stopped node from a running primary.
	clone(ctx context.Context, n, primary *Node) error
}

// progress is a node's place in the log. On a primary the two are equal.
type progress struct{ received, applied uint64 }

func findServer(engine dsn.Engine) (server, error) {
	switch engine {
	case dsn.Postgres:
		return findPostgres()
	case dsn.MySQL:
		return mysqlServer()
	}
	return nil, fmt.Errorf("testdb: unknown engine %q", engine)
}

func execAll(ctx context.Context, db *sql.DB, statements ...string) error {
	conn, err := db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	for _, s := range statements {
		if _, err := conn.ExecContext(ctx, s); err != nil {
			return err
		}
	}
	return nil
}

func queryIDs(ctx context.Context, db *sql.DB, query string) ([]int64, error) {
	rows, err := db.QueryContext(ctx, query)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var ids []int64
	for rows.Next() {
		var id int64
		if err := rows.Scan(&id); err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	return ids, rows.Err()
}

// holds returns nil if a query's one value is true.
func holds(ctx context.Context, db *sql.DB, query string) error {
	var ok bool
	if err := db.QueryRowContext(ctx, query).Scan(&ok); err != nil {
		return err
	}
	if !ok {
		return fmt.Errorf("still false: %s", query)
	}
	return nil
}
