package audit

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestAStreamOfRejectedEntriesDoesNotFloodTheLog(t *testing.T) {
	run(t, nil, func(r *rig) {
		for range 10 {
			r.write("good")
			r.write("bad")
			elapse(2 * tick)
		}
		require.EqualValues(r, 10, r.Stats().SetAside)
		require.Len(r, r.said.with("level="), 2)

		elapse(time.Minute)
		r.write("good")
		r.write("bad")
		elapse(2 * tick)
		require.Len(r, r.said.with("level="), 4)
		require.Len(r, r.said.with("suppressed=9"), 2)
	})
}

func TestADamagedFileDoesNotFloodTheLog(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.spoolEntries("Security", "a")
		r.rewrite(func(lines [][]byte) [][]byte { return append(lines, slices.Repeat([][]byte{[]byte("junk\n")}, 10)...) })
		require.EqualValues(r, 10, r.Stats().SetAside)
		require.Len(r, r.said.with("damaged"), 1)
	})
}

func TestAnErrorThatKeepsChangingDoesNotFloodTheLog(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.spoolEntries("Security", "a")
		for port := range 50 {
			r.db.set(func() { r.db.err = fmt.Errorf("port %d: %w", port, errLost) })
			elapse(time.Second)
		}
		require.Len(r, r.said.with("keep waiting"), 1)
	})
}

func TestAResendThatFailsDoesNotFloodTheLog(t *testing.T) {
	run(t, noReplay, func(r *rig) {
		r.write("a")
		require.NoError(r, os.Remove(r.cfg.FailedDir))
		require.NoError(r, os.WriteFile(r.cfg.FailedDir, nil, 0o600))
		r.db.set(func() { r.db.state.Epoch++; r.db.err = errDenied })
		elapse(50 * time.Second)
		require.Len(r, r.said.with("wait in memory"), 1)
		r.db.failOver()
		require.Equal(r, []string{"a"}, r.db.actions())
	})
}
