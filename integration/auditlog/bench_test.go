package auditlog

import (
	"context"
	"database/sql"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testdb"
	"github.com/standfast-db/standfast/pool"
)

func measure(b *testing.B, name string, callers int, call func() error) {
	b.Run(fmt.Sprintf("%s/callers=%d", name, callers), func(b *testing.B) {
		var calls atomic.Int64
		var group sync.WaitGroup
		for range callers {
			group.Go(func() {
				for calls.Add(1) <= int64(b.N) && assert.NoError(b, call()) {
				}
			})
		}
		group.Wait()
	})
}

// BenchmarkLog compares Log with one INSERT per entry through the plain driver,
// and Log on a tripped alias with one fsync per entry.
func BenchmarkLog(b *testing.B) {
	for _, engine := range []dsn.Engine{dsn.Postgres, dsn.MySQL} {
		b.Run(string(engine), func(b *testing.B) {
			ctx := context.Background()
			cluster, err := testdb.Start(ctx, engine, testdb.Options{Durable: true})
			require.NoError(b, err)
			defer cluster.Close()
			cfg := config(cluster.URL(), b.TempDir())
			cfg.Audit.MaxFileMB = 0
			reg, err := pool.Open(cfg, pool.WithLogger(slog.New(slog.DiscardHandler)))
			require.NoError(b, err)
			defer reg.Close(ctx)
			trail, err := audit.Open(reg, cfg.Audit)
			require.NoError(b, err)
			defer trail.Close(ctx)
			logger, err := trail.Logger("Security")
			require.NoError(b, err)
			log := func() error {
				return logger.Log(ctx, audit.Entry{Actor: "u17", Action: "login", Resource: "portal", Outcome: "ok", Details: map[string]any{"mfa": true}})
			}
			require.NoError(b, log())

			driver, values := "mysql", "(?, ?, ?, ?, ?, ?, ?, ?)"
			if engine == dsn.Postgres {
				driver, values = "pgx", "($1, $2, $3, $4, $5, $6, $7, $8)"
			}
			plain, err := sql.Open(driver, cluster.Nodes[0].DriverDSN())
			require.NoError(b, err)
			defer plain.Close()
			plain.SetMaxOpenConns(10)
			plain.SetMaxIdleConns(10)
			for _, callers := range []int{1, 64} {
				measure(b, "insert", callers, func() error {
					_, err := plain.ExecContext(ctx, "INSERT INTO audit_log VALUES "+values,
						uuid.Must(uuid.NewV7()).String(), time.Now(), "Security", "u17", "login", "portal", "ok", `{"mfa":true}`)
					return err
				})
				measure(b, "log", callers, log)
			}
			require.Zero(b, trail.Stats().Spooled)

			cluster.Nodes[0].Kill()
			require.NoError(b, log()) // the entry that keeps its retries
			file, err := os.Create(filepath.Join(b.TempDir(), "plain.log"))
			require.NoError(b, err)
			defer file.Close()
			var turn sync.Mutex
			measure(b, "fsync", 64, func() error {
				turn.Lock()
				defer turn.Unlock()
				if _, err := file.Write(make([]byte, 260)); err != nil {
					return err
				}
				return file.Sync()
			})
			measure(b, "tripped", 64, log)
		})
	}
}
