package command

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestCheckAndWatchAURL(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		c, d := s.Start(t, testdb.Options{}), newDesk(t)
		node := c.Nodes[0]
		d.write("secret", testdb.Password+"\n")
		for _, url := range []string{
			c.URL(),
			node.DriverDSN(),
			fmt.Sprintf("%s://app@%s/shop?password_file=secret&exactly_once=true", s.Engine, node.Addr),
			s.Pick(
				fmt.Sprintf("host=%s port=%d user=app dbname=shop password_file=secret", node.Addr.Host, node.Addr.Port),
				fmt.Sprintf("app@(%s)/shop?password_file=secret", node.Addr)),
		} {
			report := object[checkReport](d, 0, "check", url)
			assert.Equal(t, []string{"writer", "ok"}, report.states())
			assert.Equal(t, "default", report.Aliases[0].Name)
		}
		stdout, _ := d.run(1, "check", fmt.Sprintf("%s://app:%s@%s/shop", s.Engine, testdb.Password[:8]+"wrong", node.Addr))
		assert.Contains(t, stdout, "refusing")

		watch := d.start("watch", "--interval", "100ms", c.URL())
		h.Eventually(t, "it watches", func() bool { return strings.Contains(watch.stdout.String(), "watching") })
		node.Kill()
		h.Eventually(t, "it sees the host go", func() bool { return strings.Contains(watch.stdout.String(), "host-down") })
		require.NoError(t, watch.Process.Signal(syscall.SIGTERM))
		stdout, _ = watch.exits(0)
		assert.Contains(t, stdout, "app:xxxxx@"+node.Addr.String())
	})
}

func TestFlagsWorkWithAURL(t *testing.T) {
	t.Parallel()
	d, url := newDesk(t), deadURL(t, dsn.Postgres)
	stdout, _ := d.run(0, "check", "--offline", url)
	assert.Contains(t, stdout, "the connection string is valid, with 1 alias on 1 pool")
	stdout, _ = d.run(1, "check", url+"?socketTimeout=7", "--offline", "--strict")
	assert.Contains(t, stdout, "socketTimeout is ignored")
	assert.Equal(t, []string{"down", "failed"}, object[checkReport](d, 1, "check", url).states())
}

// Each run also checks that the password is not shown.
func TestBrokenURLs(t *testing.T) {
	t.Parallel()
	d, secret := newDesk(t), testdb.Password[:8]
	for url, want := range map[string]string{
		"postgers://app:" + secret + "@127.0.0.1:1/shop":             "did you mean postgres://",
		"postgres:/app:" + secret + "@127.0.0.1:1/shop":              "names no file",
		"postgres://app:1/" + secret + "@127.0.0.1:1/shop":           "where the password ends",
		"postgres://app:" + secret + "@127.0.0.1:1/shop?max_conns=x": "max_conns",
		"mysql://app:" + secret + "@127.0.0.1:1/shop?parseTime=x":    "driver options",
		"app:" + secret + "@127.0.0.1:1/shop.json":                   "names no file",
		"host=127.0.0.1 port=1 password='" + secret:                  "quote is not closed",
	} {
		for _, name := range []string{"check", "watch"} {
			assert.Contains(t, strings.Join(object[failure](d, 3, name, url).Errors, "\n"), want)
		}
	}
}

func TestFileNamesAreNotTakenForURLs(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	for _, name := range []string{"standfast.yml", "/standfast", "tcp/shop", "conf/shop@2.yaml", "env=prod.yaml", `C:\shop\standfast.yaml`} {
		_, stderr := d.run(3, "check", "--offline", name)
		assert.Contains(t, stderr, name+": no such file")
	}
	for _, name := range []string{"env=prod", "shop:v2@prod"} {
		d.write(name, fmt.Sprintf("{pools: {main: {url: %q}}, aliases: {Orders: {pool: main}}}", deadURL(t, dsn.Postgres)))
		stdout, _ := d.run(0, "check", "--offline", name)
		assert.Contains(t, stdout, name+" is valid")
	}
}
