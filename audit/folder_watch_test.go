package audit

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/audit/spool"
)

func TestADeletedFileIsWrittenAgainWithinATick(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.db.down()
		r.spoolEntries("Security", "a", "b")
		for range 2 { // the new file is guarded too
			require.NoError(r, os.RemoveAll(r.cfg.FailedDir))
			elapse(tick)
			require.Len(r, r.records(spool.Failed), 2)
		}
		require.Len(r, r.said.with("it was deleted"), 2)
		r.db.back()
		require.ElementsMatch(r, []string{"a", "b"}, r.db.actions())
	})
}

func TestAReplayByAnotherProcessIsNoDeletion(t *testing.T) {
	run(t, noReplay, func(r *rig) {
		r.spoolEntries("Security", "a")
		r.folder.Seal()
		r.open()
		require.NoError(r, r.Replay(r.Context(), nil))
		elapse(time.Minute)
		require.Empty(r, r.files(""))
		require.Empty(r, r.said.with("level=ERROR"))
	})
}

func TestACopyThatIsStillWrittenIsNotRemoved(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.db.down()
		r.spoolEntries("Security", "a", "b")
		require.NoError(r, r.Close(r.Context()))
		path := r.files(spool.Failed)[0]
		data, err := os.ReadFile(path)
		require.NoError(r, err)
		require.NoError(r, os.Remove(path))
		copied, err := os.Create(path + ".1")
		require.NoError(r, err)
		defer copied.Close()

		r.db.back()
		r.open()
		for _, part := range [][]byte{data[:len(data)-50], data[len(data)-50:]} {
			_, err = copied.Write(part)
			require.NoError(r, err)
			elapse(tick)
		}
		elapse(time.Minute)
		require.ElementsMatch(r, []string{"a", "b"}, r.db.actions())
		require.Empty(r, r.files(""))
	})
}

func TestAFileThatCannotBeUnpackedStays(t *testing.T) {
	for want, content := range map[string]string{"compressed with zstd": "\x28\xb5\x2f\xfd\n\n", "unexpected EOF": "\x1f\x8b\x08"} {
		run(t, noReplay, func(r *rig) {
			require.NoError(r, os.WriteFile(r.cfg.FailedDir+"/FailedAudit_x.log.1.z", []byte(content), 0o600))
			require.ErrorContains(r, r.Replay(r.Context(), nil), want)
			require.Equal(r, Stats{Backlog: 1}, r.Stats())
		})
	}
}

func TestATruncationBeyondTheMemoryIsReported(t *testing.T) {
	run(t, func(cfg *alias.Audit) { cfg.MaxFileMB, cfg.Replay = 32, new(false) }, func(r *rig) {
		for range 17 {
			r.spoolEntries("Security", strings.Repeat("x", 1000<<10))
		}
		require.NoError(r, os.Truncate(r.files(spool.Failed)[0], 0))
		elapse(tick)
		require.Len(r, r.said.with("may be lost"), 1)
		require.EqualValues(r, 16, r.Stats().Backlog)
	})
}

func TestAFolderThatBreaksIsLoggedWithoutAnEntry(t *testing.T) {
	run(t, noReplay, func(r *rig) {
		require.Equal(r, FolderState{}, r.Folder())
		require.NoError(r, os.Remove(r.cfg.FailedDir))
		require.NoError(r, os.WriteFile(r.cfg.FailedDir, nil, 0o600))
		elapse(logEvery)
		require.Len(r, r.said.with("cannot be written to a FailedAudit file"), 1)
		require.ErrorContains(r, r.Folder().Err, "not a directory")
	})
}
