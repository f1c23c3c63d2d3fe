package libpq

import (
	"database/sql"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/XSAM/otelsql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/metrics"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/status"
	"github.com/standfast-db/standfast/stdlib"
)

func TestTheRegistryOfEitherDriverServesStatusAndMetrics(t *testing.T) {
	addr := server(t).Addr
	traced := func(t *testing.T, driver, name string) *sql.DB {
		db, err := otelsql.Open(driver, name)
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, db.Close()) })
		return db
	}
	for _, driver := range []string{"standfast", ourDriver} {
		for how, openDB := range map[string]func(*testing.T) *sql.DB{
			"sql.Open": func(t *testing.T) *sql.DB { return open(t, driver, at(addr)) },
			"otelsql":  func(t *testing.T) *sql.DB { return traced(t, driver, at(addr)) },
			"an alias behind otelsql": func(t *testing.T) *sql.DB {
				openAlias(t, at(addr))
				return traced(t, driver, "alias:default")
			},
		} {
			t.Run(driver+" through "+how, func(t *testing.T) {
				db := openDB(t)
				reg, err := stdlib.Registry(db)
				require.NoError(t, err)
				reader := metric.NewManualReader()
				registration, err := metrics.Register(metric.NewMeterProvider(metric.WithReader(reader)), reg, nil)
				require.NoError(t, err)
				defer func() { assert.NoError(t, registration.Unregister()) }()

				tx := begin(t, db)
				assert.EqualValues(t, 1, usedConnections(t, reader))
				require.NoError(t, tx.Rollback())
				assert.Zero(t, usedConnections(t, reader))

				page := httptest.NewRecorder()
				status.Handler(reg, nil).ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/status.json", nil))
				assert.Equal(t, http.StatusOK, page.Code)
				assert.Contains(t, page.Body.String(), addr.String())

				require.NoError(t, db.Close())
				_, err = stdlib.Registry(db)
				require.ErrorIs(t, err, pool.ErrClosed)
			})
		}
	}
	_, err := stdlib.Registry(open(t, plainDriver, at(addr)))
	require.ErrorContains(t, err, "*pq.Driver, which is not Standfast's")
}

func usedConnections(t *testing.T, reader metric.Reader) (used int64) {
	t.Helper()
	var all metricdata.ResourceMetrics
	require.NoError(t, reader.Collect(h.Context(t), &all))
	for _, m := range all.ScopeMetrics[0].Metrics {
		if sum, ok := m.Data.(metricdata.Sum[int64]); ok && m.Name == "db.client.connection.count" {
			for _, point := range sum.DataPoints {
				if state, _ := point.Attributes.Value("db.client.connection.state"); state.AsString() == "used" {
					used += point.Value
				}
			}
		}
	}
	return used
}
