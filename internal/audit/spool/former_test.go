package spool

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestFilesUnderAFolderNamedTildeMoveHome(t *testing.T) {
	home := t.TempDir()
	t.Setenv("HOME", home)
	t.Setenv("USERPROFILE", home)
	t.Chdir(t.TempDir())
	old := folder(t, "~/logs", Limits{})
	require.NoError(t, old.Append(record(1)))
	old.Seal()
	require.NoError(t, old.Append(record(2))) // as by a process of the earlier release that still runs

	require.Empty(t, names(t, folder(t, filepath.Join(home, "other"), Limits{})))
	require.Empty(t, names(t, folder(t, filepath.Join(t.TempDir(), "logs"), Limits{})))
	f := folder(t, filepath.Join(home, "logs"), Limits{})
	require.Equal(t, [][]Record{{record(1)}}, contents(t, f))

	old.Close()
	for range 2 {
		require.NoError(t, f.Recover())
		require.Equal(t, [][]Record{{record(1)}, {record(2)}}, contents(t, f))
		require.Empty(t, names(t, old))
	}
}

func TestALinkNamedTildeIsNoFormerFolder(t *testing.T) {
	home := t.TempDir()
	t.Setenv("HOME", home)
	t.Chdir(t.TempDir())
	require.NoError(t, os.Symlink(home, "~"))
	require.Empty(t, Former(home))
}
