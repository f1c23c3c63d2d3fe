package dsn

import (
	"cmp"
	"errors"
	"regexp"
	"strings"
)

// driverParts matches go-sql-driver's [login@][network][(address)]/[db][?query].
// The login is not escaped and may hold anything, so it takes all that it can.
var driverParts = regexp.MustCompile(`(?s)^(?:(.*)@)?(tcp[46]?|unix)?(?:\(([^()]*)\))?/([^?/@]*)(?:\?(.*))?$`)

// The driver's defaults.
const (
	driverHost   = "127.0.0.1"
	driverSocket = "/tmp/mysql.sock"
)

func (d *draft) readDriver(s string) error {
	d.engine = MySQL
	parts := driverParts.FindStringSubmatch(s)
	login, network, address, database, query := parts[1], parts[2], parts[3], parts[4], parts[5]
	switch {
	case hasStrayAt(query) && strings.Contains(s, ":"):
		return errors.New(`an "@" among the options leaves it unclear where the password ends; write it as %40, and the host as @tcp(host)/`)
	case login == "" && strings.HasPrefix(s, "/"):
		return errors.New("the string names neither a user nor a host; write user:password@tcp(host)/database")
	case network == "unix" && address == "":
		address = driverSocket
	case network == "unix" && !strings.HasPrefix(address, "/"):
		return errors.New("unix(...) needs the absolute path of the socket")
	}
	user, password, _ := strings.Cut(login, ":")
	err := cmp.Or(
		d.set("user", user),
		d.set("password", password),
		d.readHosts(address, bareHost),
		d.setEscaped("dbname", database),
		d.readQuery(query),
	)
	switch {
	case d.namesHost():
	case len(d.hosts) == 0:
		d.hosts = []Addr{{Host: driverHost}}
	case len(d.hosts) == 1: // as in tcp(:3306)
		d.hosts[0].Host = driverHost
	}
	return err
}
