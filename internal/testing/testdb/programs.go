package testdb

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// Environment variables that name a folder of server programs, to be used
// instead of the system's.
const (
	postgresBinVariable = "STANDFAST_TEST_POSTGRES_BIN"
	mysqlBinVariable    = "STANDFAST_TEST_MYSQL_BIN"
)

// chosenProgram returns the first of names that is in the folder which an
// environment variable names. It returns no path and no error if that is not set.
func chosenProgram(variable string, names ...string) (string, error) {
	dir := os.Getenv(variable)
	if dir == "" {
		return "", nil
	}
	if !filepath.IsAbs(dir) { // each package's tests run in another folder
		return "", fmt.Errorf("testdb: %s is %q, and must be an absolute path", variable, dir)
	}
	for _, name := range names {
		if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("testdb: %s is %q, which has none of the programs %q", variable, dir, names)
}
