package dsn

import (
	"cmp"
	"net"
	"os"
	"strings"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/require"
)

// combinations returns each text that takes one of every part's choices.
func combinations(parts ...[]string) []string {
	texts := []string{""}
	for _, choices := range parts {
		var longer []string
		for _, text := range texts {
			for _, choice := range choices {
				longer = append(longer, text+choice)
			}
		}
		texts = longer
	}
	return texts
}

func clearPGVariables(t *testing.T) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "PG") {
			t.Setenv(name, "")
		}
	}
}

func TestLibpqsFormsAreReadAsPgxReadsThem(t *testing.T) {
	clearPGVariables(t)
	urls := combinations(
		[]string{"postgres://u:p@", "postgresql://u%40x:p%2F@"},
		[]string{"localhost", "a:1", "a,b", "a:1,b", "a:1,[::1]:2", "%2Frun%2Fpg:3"},
		[]string{"/db", ""},
		[]string{"?sslmode=disable"},
		[]string{"", "&host=/cloudsql/p:r:i", "&host=%2Fcloudsql%2Fp%3Ar%3Ai", "&host=c", "&host=c,::2", "&host=c&host=d"},
		[]string{"", "&port=7", "&port=7,8", "&port=,8"},
		[]string{"", "&user=v&password=q", "&dbname=other", "&database=other"},
	)
	keywords := combinations(
		[]string{"sslmode=disable user=u password=p "},
		[]string{"host=a", "host=/cloudsql/p:r:i", "host='a,::1' port=1,2"},
		[]string{"", " dbname=db"},
		[]string{"", " host=c,d", " port=7", " dbname=other user=v password='q r'"},
	)
	for _, text := range append(urls, keywords...) {
		got, _, err := Complete(text)
		want, driverErr := pgconn.ParseConfig(text)
		if driverErr != nil {
			require.Error(t, err, text)
			continue
		}
		require.NoError(t, err, text)
		hosts := []Addr{{Host: want.Host, Port: int(want.Port)}}
		for _, next := range want.Fallbacks {
			hosts = append(hosts, Addr{Host: next.Host, Port: int(next.Port)})
		}
		require.Equal(t, hosts, got.Hosts, text)
		require.Equal(t, []string{want.User, want.Password, want.Database}, []string{got.User, got.Password, got.Database}, text)
	}
}

func TestTheMySQLDriversFormIsReadAsItReadsIt(t *testing.T) {
	for _, text := range combinations(
		[]string{"u:p@", "u@", "@", ":p@", "u:p@/:(x)@", "u://p@", ""},
		[]string{
			"(db:3307)", "(db)", "([::1]:3307)", "(::1)", "(:3307)", "()",
			"tcp", "tcp()", "tcp(db)", "tcp(:3307)", "tcp(::1)", "tcp(10.0.0.1:3307)", "tcp6([::1]:3307)",
			"unix", "unix()", "unix(/cloudsql/p:r:i)",
		},
		[]string{"/app", "/", "/a%2Fb"},
		[]string{"", "?parseTime=true"},
	) {
		want, err := mysql.ParseDSN(text)
		require.NoError(t, err, text)
		got, err := Parse(text)
		if strings.HasPrefix(text, "u://p@()") {
			require.Error(t, err, "%s may as well be a URL", text)
			continue
		}
		require.NoError(t, err, text)
		require.Equal(t, []string{want.User, want.Passwd, want.DBName}, []string{got.User, got.Password, got.Database}, text)
		require.Len(t, got.Hosts, 1, text)
		if want.Net == "unix" {
			require.Equal(t, want.Addr, got.Hosts[0].Host, text)
			continue
		}
		host, port, err := net.SplitHostPort(want.Addr)
		require.NoError(t, err, text)
		require.Equal(t, net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port), got.Hosts[0].String(), text) // no host is this machine
	}
}
