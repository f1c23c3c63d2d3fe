package spool

import (
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func folder(t *testing.T, dir string, limits Limits) *Folder {
	if limits.File == 0 {
		limits.File = 1 << 20
	}
	f, err := Open(dir, limits)
	require.NoError(t, err)
	t.Cleanup(f.Close)
	return f
}

func names(t *testing.T, f *Folder) []string {
	all, err := List(f.path, Failed)
	require.NoError(t, err)
	return all
}

// contents returns the records in each file.
func contents(t *testing.T, f *Folder) (files [][]Record) {
	for _, name := range names(t, f) {
		data, err := os.ReadFile(filepath.Join(f.path, name))
		require.NoError(t, err)
		var records []Record
		for _, line := range lines(t, data) {
			require.NoError(t, line.Fault)
			records = append(records, line.Record)
		}
		files = append(files, records)
	}
	return files
}

func TestAppendSyncsTheFolderAndThenTheFile(t *testing.T) {
	f := folder(t, filepath.Join(t.TempDir(), "a", "b"), Limits{})
	require.Empty(t, names(t, f))
	var synced []string
	f.sync = func(file *os.File) error {
		synced = append(synced, file.Name())
		return file.Sync()
	}
	require.NoError(t, f.Append(record(1)))
	require.NoError(t, f.Append(record(2)))
	path := filepath.Join(f.path, names(t, f)[0])
	require.Equal(t, []string{f.path, path, path}, synced)
	require.Regexp(t, `^FailedAudit_\d{8}_\d{6}.*\.log$`, filepath.Base(path))
	info, err := os.Stat(path)
	require.NoError(t, err)
	require.Equal(t, os.FileMode(0o600), info.Mode())
}

func TestCallersShareAnFsync(t *testing.T) {
	f := folder(t, t.TempDir(), Limits{})
	require.NoError(t, f.Append(record(0)))
	var syncs int
	entered, release := make(chan struct{}), make(chan struct{})
	f.sync = func(file *os.File) error {
		if syncs++; syncs == 1 {
			close(entered)
			<-release
		}
		return file.Sync()
	}
	var callers sync.WaitGroup
	for i := range 51 {
		callers.Go(func() { assert.NoError(t, f.Append(record(i+1))) })
		<-entered
	}
	assert.Eventually(t, func() bool {
		f.queueMu.Lock()
		defer f.queueMu.Unlock()
		return f.next != nil && len(f.next.parts) == 50
	}, time.Minute, time.Millisecond)
	close(release)
	callers.Wait()
	require.Equal(t, 2, syncs)
	require.Len(t, contents(t, f)[0], 52)
}

func TestRotation(t *testing.T) {
	f := folder(t, t.TempDir(), Limits{File: 2 * int64(len(encoded(t, record(1))))})
	for i := range 3 {
		require.NoError(t, f.Append(record(i)))
	}
	require.Equal(t, [][]Record{{record(0), record(1)}, {record(2)}}, contents(t, f))
}

func TestAFileWhoseFsyncFailedIsGivenUp(t *testing.T) {
	f := folder(t, t.TempDir(), Limits{})
	require.NoError(t, f.Append(record(1)))
	f.sync = func(*os.File) error {
		f.sync = (*os.File).Sync
		return syscall.EIO
	}
	require.NoError(t, f.Append(record(2)))
	require.Equal(t, [][]Record{{record(1)}, {record(2)}}, contents(t, f))

	f.sync = func(*os.File) error { return syscall.EIO }
	require.ErrorIs(t, f.Append(record(3)), syscall.EIO)
	f.sync = (*os.File).Sync
	require.NoError(t, f.Append(record(4)))
	require.Equal(t, [][]Record{{record(1)}, {record(2)}, {record(4)}}, contents(t, f))
}

func TestASetAsideFileWhoseFsyncFailedIsGivenUp(t *testing.T) {
	f := folder(t, t.TempDir(), Limits{})
	require.NoError(t, f.Append(record(1)))
	f.Seal()
	claim, err := f.Claim(names(t, f)[0])
	require.NoError(t, err)
	defer claim.Release()
	first, err := claim.Reject(record(1))
	require.NoError(t, err)
	second, err := claim.Reject(record(2))
	require.NoError(t, err)
	require.Equal(t, first, second)

	f.sync = func(*os.File) error { return syscall.EIO }
	_, err = claim.Reject(record(3))
	require.ErrorIs(t, err, syscall.EIO)
	f.sync = (*os.File).Sync
	third, err := claim.Reject(record(3))
	require.NoError(t, err)
	require.NotEqual(t, first, third)
	data, err := os.ReadFile(first)
	require.NoError(t, err)
	require.Equal(t, encoded(t, record(1), record(2)), data)
}

func TestARemovedFolderIsMadeAgain(t *testing.T) {
	f := folder(t, filepath.Join(t.TempDir(), "logs"), Limits{})
	require.NoError(t, f.Append(record(1)))
	require.NoError(t, os.RemoveAll(f.path))
	require.NoError(t, f.Append(record(2)))
	require.Equal(t, [][]Record{{record(2)}}, contents(t, f))
}

func TestTheCapCountsAllProcessesAndRecovers(t *testing.T) {
	dir, limits := t.TempDir(), Limits{Folder: 2 * int64(len(encoded(t, record(1))))}
	require.NoError(t, os.WriteFile(filepath.Join(dir, "other.log"), make([]byte, 1<<16), 0o600))
	first, second := folder(t, dir, limits), folder(t, dir, limits)
	require.NoError(t, first.Append(record(1)))
	require.NoError(t, second.Append(record(2)))
	require.ErrorIs(t, second.Append(record(3)), ErrCap)

	first.Seal()
	claim, err := first.Claim(names(t, first)[0])
	require.NoError(t, err)
	require.NoError(t, claim.Remove())
	require.NoError(t, second.Append(record(4)))
	require.Equal(t, [][]Record{{record(2), record(4)}}, contents(t, second))
}

func TestOnlyASealedFileCanBeClaimedAndOnlyOnce(t *testing.T) {
	dir := t.TempDir()
	writer, other := folder(t, dir, Limits{}), folder(t, dir, Limits{})
	require.NoError(t, writer.Append(record(1)))
	name := names(t, writer)[0]
	taken := func() {
		for _, f := range []*Folder{writer, other} {
			_, err := f.Claim(name)
			require.ErrorIs(t, err, ErrTaken)
		}
	}
	taken()
	writer.Seal()
	claim, err := other.Claim(name)
	require.NoError(t, err)
	taken()
	require.NoError(t, claim.Remove())
	taken()
}

func TestBacklogFollowsTheFiles(t *testing.T) {
	f := folder(t, t.TempDir(), Limits{})
	backlog := func() int64 {
		n, err := f.Backlog()
		require.NoError(t, err)
		return n
	}
	require.NoError(t, f.Append(record(1), record(2)))
	require.EqualValues(t, 2, backlog())
	require.NoError(t, f.Append(record(3)))
	require.EqualValues(t, 3, backlog())

	f.Seal()
	claim, err := f.Claim(names(t, f)[0])
	require.NoError(t, err)
	claim.Keep()
	require.NoError(t, f.Recover())
	require.Zero(t, backlog())
	claim.file.Close() // as when its process dies
	require.NoError(t, f.Recover())
	require.EqualValues(t, 3, backlog())
}

func TestOpenFailsOnAnUnwritableFolder(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	for _, dir := range []string{file, filepath.Join(file, "logs")} {
		_, err := Open(dir, Limits{File: 1})
		require.ErrorContains(t, err, "cannot write to the folder "+dir)
	}
}
