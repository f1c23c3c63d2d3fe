package sqldriver

import (
	"database/sql"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/pool"
)

func TestTheRegistryEndsWithTheLastConnection(t *testing.T) {
	name := deadSocket(t)
	synctest.Test(t, func(t *testing.T) {
		connector, err := (&Driver{Parse: FromURL}).OpenConnector(name)
		require.NoError(t, err)
		db := sql.OpenDB(connector)
		registry, err := Registry(db)
		require.NoError(t, err)
		var conns [2]*sql.Conn
		for i := range conns {
			conns[i], err = db.Conn(t.Context())
			require.NoError(t, err)
		}
		require.NoError(t, db.Close())
		for _, conn := range conns {
			time.Sleep(2 * tidyTimeout)
			_, err = registry.Get(urlName)
			require.NoError(t, err)
			require.NoError(t, conn.Close())
		}
		time.Sleep(2 * tidyTimeout)
		_, err = registry.Get(urlName)
		require.ErrorIs(t, err, pool.ErrClosed) // and the bubble ends only once its goroutines have
	})
}
