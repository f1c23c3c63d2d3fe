package manual

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// probe prints the answer of healthCheck for each line that it reads.
const probe = `package main

import (
	"bufio"
	"context"
	"database/sql"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"time"

	_ "github.com/standfast-db/standfast/stdlib"
)

func main() {
	db, _ := sql.Open("standfast", os.Getenv("DATABASE_URL"))
	_ = db.Ping()
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		answer := httptest.NewRecorder()
		healthCheck(db)(answer, httptest.NewRequest("GET", "/", nil))
		fmt.Println(answer.Code)
	}
}
`

func TestTheGuidesHealthCheckAnswersInAnOutage(t *testing.T) {
	testdb.SkipIfShort(t)
	t.Parallel()
	var snippets []snippet
	for _, p := range pages(t) {
		snippets = append(snippets, p.snippets()...)
	}
	i := slices.IndexFunc(snippets, func(s snippet) bool { return strings.HasPrefix(s.code, "func healthCheck") })
	require.GreaterOrEqual(t, i, 0)
	program, faults := build(t, map[string]string{"main.go": probe + snippets[i].code})
	require.Empty(t, faults)

	h.Engines(t, func(t *testing.T, s h.Suite) {
		c := s.Start(t, testdb.Options{})
		cmd := exec.CommandContext(h.Context(t), program)
		cmd.Env = append(os.Environ(), "DATABASE_URL="+c.URL())
		requests, err := cmd.StdinPipe()
		require.NoError(t, err)
		answers, err := cmd.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, cmd.Start())
		check := func() (code int) {
			fmt.Fprintln(requests)
			_, err := fmt.Fscanln(answers, &code)
			require.NoError(t, err)
			return code
		}
		h.Eventually(t, "it is healthy", func() bool { return check() == http.StatusOK })
		c.Nodes[0].Kill()
		assert.Equal(t, http.StatusServiceUnavailable, check())
		require.NoError(t, requests.Close())
		assert.NoError(t, cmd.Wait())
	})
}
