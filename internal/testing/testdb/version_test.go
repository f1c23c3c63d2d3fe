package testdb

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

// folderWith makes a folder of programs that each print banner.
func folderWith(t *testing.T, banner string, programs ...string) string {
	dir := t.TempDir()
	for _, name := range programs {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte("#!/bin/sh\necho '"+banner+"'\n"), 0o700))
	}
	return dir
}

func TestFlavourIsReadFromTheChosenProgram(t *testing.T) {
	t.Setenv(mysqlBinVariable, folderWith(t, "mysqld  Ver 10.11.19-MariaDB-0+deb12u1 for debian-linux-gnu", "mysqld", "mariadb-install-db"))
	srv, err := findMySQLFamily()
	require.NoError(t, err)
	require.IsType(t, mariadb{}, srv)

	for release, stop := range map[string]string{"5.7.20": "STOP SLAVE", "8.0.25-15": "STOP SLAVE", "8.0.26": "STOP REPLICA", "10.0.0": "STOP REPLICA"} {
		t.Setenv(mysqlBinVariable, folderWith(t, "/opt/MariaDB/mysqld  Ver "+release+" for Linux on x86_64", "mysqld"))
		srv, err := findMySQLFamily()
		require.NoError(t, err)
		require.IsType(t, oracleMySQL{}, srv)
		require.Equal(t, stop, srv.(oracleMySQL).version.Reword("STOP SLAVE"), release)
	}
}

func TestAWrongFolderIsNeverPassedOver(t *testing.T) {
	for dir, want := range map[string]string{t.TempDir(): "has none of the programs", "bin": "must be an absolute path"} {
		t.Setenv(postgresBinVariable, dir)
		t.Setenv(mysqlBinVariable, dir)
		_, err := findPostgres()
		require.ErrorContains(t, err, want)
		_, err = findMySQLFamily()
		require.ErrorContains(t, err, want)
	}
	t.Setenv(mysqlBinVariable, folderWith(t, "something else", "mysqld"))
	_, err := findMySQLFamily()
	require.ErrorContains(t, err, "is not the version of MySQL or MariaDB")
}

func TestCountGTIDs(t *testing.T) {
	const a, b = "3829f6d9-ffef-11f1-b801-02fc00000001", "38401d5c-ffef-11f1-a1df-02fc00000001"
	for set, want := range map[string]uint64{"": 0, a + ":1": 1, a + ":1-3:7:tag:2-3,\n" + b + ":5-9": 11} {
		require.Equal(t, want, countGTIDs(set), set)
	}
}
