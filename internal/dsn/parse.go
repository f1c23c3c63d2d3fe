package dsn

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"
)

// maxLength is the most bytes in a connection string.
const maxLength = 64 << 10

// form is a way to write a connection string.
type form int

const (
	unknownForm form = iota
	urlForm          // postgres://user:password@host/db
	keywordForm      // host=db1 dbname=shop
	driverForm       // user:password@tcp(host)/db
)

var (
	urlStart     = regexp.MustCompile(`^(?i:jdbc:(?:[\w-]+:)*)?[A-Za-z][A-Za-z0-9+.-]*://`)
	keywordStart = regexp.MustCompile(`^\w+\s*=`)
)

func formOf(s string) form {
	switch {
	case urlStart.MatchString(s):
		// In app://x@tcp(db)/ the slashes start a password.
		if scheme, _, _ := strings.Cut(s, "://"); engineOf(scheme) == "" && namesAddress(s) {
			return driverForm
		}
		return urlForm
	case keywordStart.MatchString(s):
		return keywordForm
	case driverParts.MatchString(s):
		return driverForm
	}
	return unknownForm
}

// HasForm reports whether s is written as a connection string, valid or not. A path such as
// /shop or tcp/shop is not, though go-sql-driver would take it.
func HasForm(s string) bool {
	form := formOf(trim(s))
	return form != unknownForm && (form != driverForm || strings.ContainsAny(s, "@("))
}

func namesAddress(s string) bool {
	parts := driverParts.FindStringSubmatch(s)
	return parts != nil && parts[2]+parts[3] != ""
}

// Parse reads a connection string in one of these forms:
//
//	postgres://user:password@db1:5432,[::1]:5433/shop?sslmode=require
//	host=db1,db2 port=5432 user=app password='a b' dbname=shop
//	user:password@tcp(db1:3306,db2)/shop?parseTime=true
//
// A URL may also start with mysql://, or another client's name for either engine.
// The second form is libpq's and means PostgreSQL. The third is go-sql-driver's and
// means MySQL. The environment is not consulted: see [Complete].
//
// An error quotes no value, because in a broken string any part may belong to
// the password.
func Parse(s string) (Source, error) {
	d, err := read(s)
	if err != nil {
		return Source{}, err
	}
	return d.source()
}

func read(s string) (*draft, error) {
	if len(s) > maxLength {
		return nil, fmt.Errorf("the connection string is longer than %d KiB", maxLength>>10)
	}
	s = trim(s)
	d := &draft{options: url.Values{}}
	var err error
	switch formOf(s) {
	case urlForm:
		err = d.readURL(s)
	case keywordForm:
		err = d.readKeywords(s)
	case driverForm:
		err = d.readDriver(s)
	case unknownForm:
		err = explainUnknown(s)
	}
	return d, err
}

var (
	shellVariable = regexp.MustCompile(`^(\$[{(]?\w+[)}]?|%\w+%)$`)
	otherNetwork  = regexp.MustCompile(`(?:^|@)([\w.+-]+)\([^()]*\)/`)
)

const variableHint = "write ${NAME}, which is expanded only in a configuration file"

// explainUnknown says what a string of no known form seems to be.
func explainUnknown(s string) error {
	switch network := otherNetwork.FindStringSubmatch(s); {
	case shellVariable.MatchString(s):
		return errors.New("this is the name of a variable, not a connection string; " + variableHint)
	case network != nil && !strings.HasPrefix(network[1], "tcp") && network[1] != "unix":
		return errors.New("the network is neither tcp nor unix, and those registered with the MySQL driver are not used; write tcp(host), and give the dial function to pool.WithDialer")
	}
	return errors.New("not a connection string; write postgres://user:password@host/database or mysql://user:password@host/database")
}

// trim removes the spaces and quotes that come along when a string is pasted.
func trim(s string) string {
	s = strings.TrimSpace(strings.TrimPrefix(s, "\uFEFF"))
	if len(s) >= 2 && (s[0] == '"' || s[0] == '\'') && s[len(s)-1] == s[0] {
		return strings.TrimSpace(s[1 : len(s)-1])
	}
	return s
}

// draft collects the parts of a connection string, in whichever form.
type draft struct {
	engine Engine
	origin Origin
	hosts  []Addr // from the address part; Host and Port may be zero
	// options also holds user, password, dbname, host and port, so that one
	// rule finds anything that is given twice.
	options url.Values
}

// fields maps the options that are fields of a Source to their usual names.
var fields = map[string]string{
	"user": "user", "password": "password", "host": "host", "port": "port",
	"dbname": "dbname", "database": "dbname", "socket": "socket", "unix_socket": "socket",
}

func (d *draft) set(key, value string) error {
	field, isField := fields[strings.ToLower(key)]
	if isField {
		if key = field; value == "" {
			return nil
		}
	}
	if strings.ContainsRune(value, 0) {
		return errors.New("the connection string holds a NUL character, which no server accepts")
	}
	lastWins := isField && d.isLibpq()
	if d.options.Has(key) && d.options.Get(key) != value && !lastWins {
		return fmt.Errorf("%s is given twice, with different values; keep one", key)
	}
	d.options.Set(key, value)
	return nil
}

// isLibpq reports whether the string is one of libpq's. There a program may put a host, a login
// or a database at the end, to replace an earlier one.
func (d *draft) isLibpq() bool { return d.engine == Postgres && !d.origin.JDBC }

func (d *draft) take(key string) string {
	defer d.options.Del(key)
	return d.options.Get(key)
}

func (d *draft) source() (Source, error) {
	if d.engine == Postgres && !d.namesHost() && d.options.Has("hostaddr") {
		d.options.Set("host", d.take("hostaddr"))
	}
	hosts, err := d.addresses()
	if err != nil {
		return Source{}, err
	}
	return Source{
		Engine: d.engine, Hosts: hosts, Options: d.options,
		User: d.take("user"), Password: d.take("password"), Database: d.take("dbname"),
	}, nil
}
