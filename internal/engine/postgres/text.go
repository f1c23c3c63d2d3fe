package postgres

import (
	"context"

	"github.com/standfast-db/standfast/internal/engine"
)

// Text implements engine.Conn. Several statements share one transaction, and their rows are joined.
func (c *Conn) Text(ctx context.Context, query string) ([][]string, error) {
	var watch CommitWatch
	defer watch.Watch(c.pgx.PgConn())()
	results, err := c.pgx.PgConn().Exec(ctx, query).ReadAll()
	if err != nil {
		return nil, err
	} else if watch.Cancelled() {
		return nil, engine.ErrNotReplicated
	}
	var rows [][]string
	for _, result := range results {
		for _, values := range result.Rows {
			row := make([]string, len(values))
			for i, value := range values {
				row[i] = string(value)
			}
			rows = append(rows, row)
		}
	}
	return rows, nil
}
