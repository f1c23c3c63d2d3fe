package testdb

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// Version says which server stands for the engine dsn.MySQL. The zero value is MariaDB.
type Version struct {
	// Oracle is true for MySQL itself, and for builds of its source such as Percona's.
	Oracle bool
	number [3]int // of MySQL: major, minor and patch
}

// MySQLVersion returns the server that [Start] runs for dsn.MySQL. It is MariaDB if
// there is none, and then Start says what is missing.
func MySQLVersion() Version {
	srv, _ := mysqlServer()
	if m, ok := srv.(oracleMySQL); ok {
		return m.version
	}
	return Version{}
}

// mysqlServers holds what findMySQLFamily has found, by the folder that the user has chosen.
var mysqlServers sync.Map

// mysqlServer reads the environment at each call. go test does not see a read while packages
// are initialised, and would take its cached results on one server for those on another.
func mysqlServer() (server, error) {
	find, _ := mysqlServers.LoadOrStore(os.Getenv(mysqlBinVariable), sync.OnceValues(findMySQLFamily))
	return find.(func() (server, error))()
}

// Before reports whether it is a MySQL that is older than the given release.
func (v Version) Before(major, minor, patch int) bool {
	return v.Oracle && slices.Compare(v.number[:], []int{major, minor, patch}) < 0
}

// HasTLS is false for a MySQL whose TLS is too old for Go: its free builds stopped at TLS 1.1.
func (v Version) HasTLS() bool { return !v.Before(5, 7, 28) }

var newWords = strings.NewReplacer(
	"CHANGE MASTER", "CHANGE REPLICATION SOURCE", "SLAVE", "REPLICA",
	"Master", "Source", "Slave", "Replica", "master", "source", "slave", "replica")

// Reword turns a statement or name that says "master" or "slave" into the server's own
// words. MySQL has had new ones since 8.0.26, and 8.4 has dropped many of the old.
func (v Version) Reword(text string) string {
	if !v.Oracle || v.Before(8, 0, 26) {
		return text
	}
	return newWords.Replace(text)
}

func readVersion(daemon string) (Version, error) {
	banner, err := exec.Command(daemon, "--no-defaults", "--version").Output()
	if err != nil {
		return Version{}, fmt.Errorf("testdb: %s --version: %w", daemon, err)
	}
	return parseVersion(string(banner))
}

var versionInBanner = regexp.MustCompile(` Ver (\d+)\.(\d+)\.(\d+)(\S*)`)

func parseVersion(banner string) (Version, error) {
	found := versionInBanner.FindStringSubmatch(banner)
	if found == nil {
		return Version{}, fmt.Errorf("testdb: %q is not the version of MySQL or MariaDB", strings.TrimSpace(banner))
	}
	if strings.Contains(found[4], "MariaDB") {
		return Version{}, nil
	}
	v := Version{Oracle: true}
	for i := range v.number {
		v.number[i], _ = strconv.Atoi(found[i+1])
	}
	return v, nil
}
