package waysin

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"testing"
	"testing/fstest"
	"time"

	"github.com/XSAM/otelsql"
	"github.com/exaring/otelpgx"
	"github.com/golang-migrate/migrate/v4"
	"github.com/golang-migrate/migrate/v4/database"
	migratemysql "github.com/golang-migrate/migrate/v4/database/mysql"
	migratepgx "github.com/golang-migrate/migrate/v4/database/pgx/v5"
	"github.com/golang-migrate/migrate/v4/source/iofs"
	"github.com/jackc/pgx/v5"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"
	"github.com/riverqueue/river/rivermigrate"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func (r *rig) failOver(t *testing.T) {
	t.Helper()
	require.NoError(t, r.WaitReplicated(h.Context(t)))
	r.Nodes[0].Kill()
	require.NoError(t, r.Nodes[1].Promote(h.Context(t)))
}

func TestGolangMigrate(t *testing.T) {
	files := fstest.MapFS{
		"1_create.up.sql": {Data: []byte("create table notes (id int); insert into notes values (1)")},
		"2_fill.up.sql":   {Data: []byte("insert into notes values (2)")},
	}
	onEngines(t, 2, func(t *testing.T, r *rig) {
		migrateTo := func(version uint) error {
			db, err := sql.Open("standfast", r.url(r.Pick("application_name=migrate", "multiStatements=true")))
			if err != nil {
				return err
			}
			defer db.Close()
			var target database.Driver
			if r.Suite.Engine == dsn.Postgres {
				target, err = migratepgx.WithInstance(db, &migratepgx.Config{})
			} else {
				target, err = migratemysql.WithInstance(db, &migratemysql.Config{})
			}
			if err != nil {
				return err
			}
			defer target.Close()
			source, err := iofs.New(files, ".")
			if err != nil {
				return err
			}
			m, err := migrate.NewWithInstance("iofs", source, "test", target)
			if err == nil {
				err = m.Migrate(version)
			}
			if errors.Is(err, migrate.ErrNoChange) {
				return nil
			}
			return err
		}
		// Two at once, so that only its lock keeps a step from running twice.
		race := func(version uint) {
			other := h.Go(t, func() error { return migrateTo(version) })
			require.NoError(t, migrateTo(version))
			require.NoError(t, other())
		}
		race(1)
		r.failOver(t)
		race(2)
		assert.Equal(t, 2, ask(t, r.Nodes[1], "select count(*) from notes"))
	})
}

func recordSpans(t *testing.T) (provider *sdktrace.TracerProvider, names func() []string) {
	recorder := tracetest.NewSpanRecorder()
	provider = sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(recorder))
	t.Cleanup(func() { assert.NoError(t, provider.Shutdown(context.Background())) })
	return provider, func() (names []string) {
		for _, span := range recorder.Ended() {
			names = append(names, span.Name())
		}
		recorder.Reset()
		return names
	}
}

func TestOtelsqlWrapsTheDriverByItsName(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		provider, spans := recordSpans(t)
		opened, err := otelsql.Open("standfast", r.url(), otelsql.WithTracerProvider(provider))
		require.NoError(t, err)
		name, err := otelsql.Register("standfast", otelsql.WithTracerProvider(provider))
		require.NoError(t, err)
		registered, err := sql.Open(name, r.url())
		require.NoError(t, err)
		ways := []way{sqlWay("Open", closeWithTest(t, opened)), sqlWay("Register", closeWithTest(t, registered))}
		r.writeTo(t, ways, r.Nodes[0])
		r.failOver(t)
		spans()
		r.writeTo(t, ways, r.Nodes[1])
		assert.Contains(t, spans(), "sql.conn.exec")

		require.NoError(t, errors.Join(opened.Close(), registered.Close()))
		awaitConnections(t, r.Nodes[1], 0)
	})
}

type itemJob struct{ ID int64 }

func (itemJob) Kind() string { return "item" }

func TestRiverWorksThroughAFailoverAndOtelpgxSeesIt(t *testing.T) {
	t.Parallel()
	ctx, r := h.Context(t), start(t, postgres, testdb.Options{Nodes: 2})
	provider, spans := recordSpans(t)
	tracer := otelpgx.NewTracer(otelpgx.WithTracerProvider(provider))
	_, db := r.registry(t, r.url(), pool.WithPgxConfig(func(_ string, cfg *pgx.ConnConfig) error {
		cfg.Tracer = tracer
		return nil
	}))
	p := pgxpoolOf(t, db)
	require.NoError(t, otelpgx.RecordStats(p))
	migrator, err := rivermigrate.New(riverpgxv5.New(p), &rivermigrate.Config{Logger: slog.Default()})
	require.NoError(t, err)
	_, err = migrator.Migrate(ctx, rivermigrate.DirectionUp, nil)
	require.NoError(t, err)

	workers := river.NewWorkers()
	river.AddWorker(workers, river.WorkFunc(func(ctx context.Context, job *river.Job[itemJob]) error {
		_, err := p.Exec(ctx, "insert into items values ($1) on conflict do nothing", job.Args.ID)
		return err
	}))
	// Without polling, only a notification starts a job. So the listener must follow the writer too.
	worker, err := river.NewClient(riverpgxv5.New(p), &river.Config{
		Queues: map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: 4}}, Workers: workers,
		FetchPollInterval: time.Hour, Logger: slog.Default(),
	})
	require.NoError(t, err)
	require.NoError(t, worker.Start(t.Context()))
	defer func() { assert.NoError(t, worker.Stop(ctx)) }()
	producer, err := river.NewClient(riverpgxv5.New(p), &river.Config{Logger: slog.Default()})
	require.NoError(t, err)

	work := func(n *testdb.Node) {
		t.Helper()
		first := r.ids.Load() + 1
		h.Eventually(t, "the first job has run", func() bool { // a notification is lost while nobody listens
			_, err := producer.Insert(ctx, itemJob{r.ids.Add(1)}, nil)
			require.NoError(t, err)
			time.Sleep(100 * time.Millisecond)
			return has(t, n, first)
		})
	}
	work(r.Nodes[0])
	r.failOver(t)
	work(r.Nodes[1])

	spans()
	traced, span := provider.Tracer("test").Start(ctx, "request")
	_, err = p.Exec(traced, "select 1")
	require.NoError(t, err)
	span.End()
	assert.Subset(t, spans(), []string{"pool.acquire", "SELECT"})
}
