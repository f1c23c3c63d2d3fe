package dsn

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestParseFillsEveryField(t *testing.T) {
	got, err := Parse("postgresql://a%20pp:p%40ss@db1,[::1]:5433/sh%2Fop?sslmode=require&options=-c+a%3Db")
	require.NoError(t, err)
	assert.Equal(t, Source{
		Engine: Postgres, User: "a pp", Password: "p@ss", Database: "sh/op",
		Hosts:   []Addr{{Host: "db1", Port: 5432}, {Host: "::1", Port: 5433}},
		Options: url.Values{"sslmode": {"require"}, "options": {"-c a=b"}},
	}, got)
}

var forms = map[string]string{
	" \"POSTGRES://app:pw@db/shop\"\r\n":                 "postgres://app:pw@db:5432/shop",
	"postgres://db":                                      "postgres://db:5432/",
	"postgres://app:p@s:s#+@db/shop":                     "postgres://app:p%40s%3As%23%2B@db:5432/shop",
	"postgres://db1:1, db2/shop":                         "postgres://db1:1,db2:5432/shop",
	"postgres://[fe80::1%25eth0]/shop":                   "postgres://[fe80::1%25eth0]:5432/shop",
	"postgres://%2Frun%2Fpg:5433/shop":                   "postgres://%2Frun%2Fpg:5433/shop",
	"postgres://app@:5433/shop?host=/run/pg":             "postgres://app@%2Frun%2Fpg:5433/shop",
	"postgres://db:1/shop?user=me@srv&password=p@w":      "postgres://me%40srv:p%40w@db:1/shop",
	"postgres://?host=a,b&port=1,2&dbname=shop":          "postgres://a:1,b:2/shop",
	"postgres://app@db/shop?user=app&host=db&port=7":     "postgres://app@db:7/shop",
	"mariadb://app:pw@db1,db2:3307/shop?parseTime=true":  "mysql://app:pw@db1:3306,db2:3307/shop?parseTime=true",
	"mysql://app@localhost/shop?socket=/run/my.sock":     "mysql://app@%2Frun%2Fmy.sock:3306/shop",
	"host=db user=app password=pw dbname=shop":           "postgres://app:pw@db:5432/shop",
	"host = a,::1\n port = 7 password='a \\'b\\\\' x=''": "postgres://:a%20%27b%5C@a:7,[::1]:7/?x=",
	"Host=/run/pg Database=shop password=a\\ b;c":        "postgres://:a%20b%3Bc@%2Frun%2Fpg:5432/shop",
	"app:pw@tcp(db)/shop":                                "mysql://app:pw@db:3306/shop",
	"app:p@/?%:(@tcp(a:1,[::1])/shop?loc=Europe/Paris":   "mysql://app:p%40%2F%3F%25%3A%28@a:1,[::1]:3306/shop?loc=Europe%2FParis",
	"app://pw@tcp(db)/shop":                              "mysql://app:%2F%2Fpw@db:3306/shop",
	"app@unix(/run/my.sock)/shop":                        "mysql://app@%2Frun%2Fmy.sock:3306/shop",
	"app:pw@/shop":                                       "mysql://app:pw@127.0.0.1:3306/shop",
	"tcp(db)/":                                           "mysql://db:3306/",
	"postgresql+psycopg://db/shop":                       "postgres://db:5432/shop",
	"postgres://u:p@localhost/db?host=/cloudsql/p:r:i":   "postgres://u:p@%2Fcloudsql%2Fp%3Ar%3Ai:5432/db",
	"u:p@(db:3306)/app":                                  "mysql://u:p@db:3306/app",
	"jdbc:mysql:aws://db/app":                            "mysql://db:3306/app",
	"jdbc:postgresql:aws://db/app":                       "postgres://db:5432/app",
	"jdbc:mariadb:sequential://a,b/app":                  "mysql://a:3306,b:3306/app",
	"jdbc:aws-wrapper:mysql:loadbalance://a,b/app":       "mysql://a:3306,b:3306/app",
	"mysql2://db/shop":                                   "mysql://db:3306/shop",
}

func TestParseTakesEachForm(t *testing.T) {
	for in, want := range forms {
		got, err := Parse(in)
		if assert.NoError(t, err, in) {
			assert.Equal(t, want, got.URL(), in)
		}
	}
}

var faults = map[string]string{
	"hunter2":                                     "not a connection string",
	"app:hunter2@db/shop":                         "not a connection string",
	"postgers://app:hunter2@db":                   "did you mean postgres://?",
	"oracle://app:hunter2@db":                     "start with postgres://",
	"postgres://app:12/hunter2@db/shop":           "where the password ends",
	"postgres://app:12?a=hunter2@db/shop":         "where the password ends",
	"postgres://app:hunter2%@db":                  `password has a "%"`,
	"postgres://app:hunter2/shop":                 "port is not a number",
	"postgres://app:hunter2@db:65536":             "port is not a number",
	"postgres://app:hunter2@::1/shop":             "IPv6 address in brackets",
	"postgres://app:hunter2@/shop":                "names no host",
	"postgres://app:hunter2@a,,b/shop":            "host 2 is empty",
	"postgres://app:hunter2@a,A:5432":             "host 2 is the same as host 1",
	"postgres://app:hunter2@a b":                  "not a host name",
	"postgres://app:hunter2@${HOST}":              "only in a configuration file",
	"mysql://app:hunter2@a?host=b":                "host is given twice",
	"jdbc:postgresql://app:hunter2@a:1?port=2":    "two different ports",
	"mysql://app:hunter2@a?password=b":            "password is given twice",
	"postgres://a?sslmode=require&sslmode=prefer": "sslmode is given twice",
	"postgres://a?password=x&hunter2":             "option 2 is not name=value",
	"postgres://a?password=x+hunter2":             "plus or a space",
	"postgres://a?password=x#hunter2":             "write it as %23",
	"postgres://app:hunter2%00@a":                 "NUL",
	"mysql://app:hunter2@tcp(db)/shop":            "mixes two forms",
	"host=a password=x hunter2":                   "setting 3 is not name=value",
	"host=a password='hunter2":                    "quote is not closed",
	"host=a user= password=hunter2":               "setting 2 has no value",
	"host=a,b,c port=1,2 password=hunter2":        "2 ports for 3 hosts",
	"Host=a;User=app;Password=hunter2":            "not semicolons",
	"app:hunter2@unix(my.sock)/shop":              "absolute path",
	"/hunter2":                                    "neither a user nor a host",
	"jdbc:mysql:fabric://app:hunter2@db":          "scheme is unknown",
	"mysql+srv://app:hunter2@db":                  "scheme is unknown",
}

func TestParseNamesTheCauseAndHidesThePassword(t *testing.T) {
	for in, want := range faults {
		_, err := Parse(in)
		if assert.ErrorContains(t, err, want, in) {
			assert.NotContains(t, err.Error()+Redact(in), "hunter2", in)
		}
	}
	_, err := Parse("postgres://" + strings.Repeat("a", maxLength))
	assert.ErrorContains(t, err, "longer than 64 KiB")
}

func TestRedact(t *testing.T) {
	for in, want := range map[string]string{
		"":                                     "",
		"postgres://app:pw@db/shop":            "postgres://app:xxxxx@db:5432/shop",
		"host=db sslpassword=pw password='pw'": "postgres://:xxxxx@db:5432/?sslpassword=xxxxx",
		"app:pw@tcp(db)/?allowOldPasswords=1":  "mysql://app:xxxxx@db:3306/?allowOldPasswords=1",
		"postgres://app:p/w@db/shop":           "postgres://xxxxx",
		"app:pw://db":                          "xxxxx",
	} {
		assert.Equal(t, want, Redact(in), in)
	}
}

func TestSourceNeverPrintsItsPassword(t *testing.T) {
	source, err := Parse("postgres://app:hunter2@db/shop?sslpassword=hunter2")
	require.NoError(t, err)
	for _, value := range []any{source, &source, []Source{source}, struct{ S Source }{source}} {
		var text, json bytes.Buffer
		slog.New(slog.NewTextHandler(&text, nil)).Info("", "v", value)
		slog.New(slog.NewJSONHandler(&json, nil)).Info("", "v", value)
		outputs := []string{text.String(), json.String()}
		for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%d", "%x"} {
			outputs = append(outputs, fmt.Sprintf(verb, value))
		}
		for _, out := range outputs {
			assert.Contains(t, out, "app:xxxxx@db")
			assert.NotContains(t, out, "hunter2")
		}
	}
}

// FuzzParse checks that whatever parses survives a trip through URL.
func FuzzParse(f *testing.F) {
	for _, table := range []map[string]string{forms, faults} {
		for in := range table {
			f.Add(in)
		}
	}
	f.Fuzz(func(t *testing.T, in string) {
		source, err := Parse(in)
		if err != nil || len(source.URL()) > maxLength {
			return
		}
		again, err := Parse(source.URL())
		require.NoError(t, err, source.URL())
		require.Equal(t, source, again)
		require.NotEmpty(t, source.Hosts)
		for field := range fields {
			require.NotContains(t, source.Options, field)
		}
	})
}

// FuzzPasswordStaysHidden pastes a password into each form with no escaping,
// and puts anything after it.
func FuzzPasswordStaysHidden(f *testing.F) {
	for _, part := range []string{"", "@", "/", "1/", "1?", "#", "%", " ", "'", "&", ":", "://", "@a,", "@[", "\\"} {
		f.Add(part, "", "db/shop")
		f.Add(part, part, part)
	}
	f.Fuzz(func(t *testing.T, before, after, tail string) {
		const mark = "hunter2"
		if strings.Contains(before+after+tail, mark) {
			return
		}
		password := before + mark + after
		for _, in := range []string{
			"postgres://app:" + password + "@" + tail,
			"mysql://db?password=" + password + "&" + tail,
			"password=" + password + " host=" + tail,
			"app:" + password + "@tcp(" + tail + ")/shop",
		} {
			if _, err := Parse(in); err != nil {
				require.NotContains(t, err.Error()+Redact(in), mark, in)
			}
		}
	})
}

func TestPlusIsASpaceOnlyWhereItsClientOrItsPlaceSaysSo(t *testing.T) {
	for in, want := range map[string]string{
		"postgres://db?timezone=Etc/GMT+5":                            "Etc/GMT+5",
		"postgres://db?application_name=c++":                          "c++",
		"postgres://db?options=-c+x%3Dy+-c+timezone%3DEtc/GMT+5":      "-c x=y -c timezone=Etc/GMT+5",
		"postgres://db?search_path=a%2C+b,+c":                         "a, b, c",
		"postgres://db?default_transaction_isolation=repeatable+read": "repeatable read",
		"jdbc:postgresql://db?ApplicationName=my+app%2B":              "my app+",
		"mysql://db?lc_messages=a+b":                                  "a b",
	} {
		got, err := Parse(in)
		require.NoError(t, err, in)
		name, _, _ := strings.Cut(in[strings.Index(in, "?")+1:], "=")
		assert.Equal(t, want, got.Options.Get(name), in)
	}
}
