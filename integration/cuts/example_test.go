package cuts

import (
	"context"
	"database/sql"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool/pooltest"
)

// TestTheExampleOfTheManual runs testAddAuthor, which docs/testing.md shows.
func TestTheExampleOfTheManual(t *testing.T) {
	h.Engines(t, func(t *testing.T, s h.Suite) {
		t.Setenv("TEST_DATABASE_URL", start(t, s, testdb.Options{}).urlWith("exactly_once=true"))
		testAddAuthor(t)
	})
	manual, err := os.ReadFile("../../docs/testing.md")
	require.NoError(t, err)
	source, err := os.ReadFile("example_test.go")
	require.NoError(t, err)
	_, example, _ := strings.Cut(string(source), "\nfunc testAddAuthor")
	assert.Contains(t, string(manual), "func TestAddAuthor"+example+"```")
}

func testAddAuthor(t *testing.T) {
	url := os.Getenv("TEST_DATABASE_URL")
	admin, err := sql.Open("standfast", url) // for the set-up and the check, and never cut
	if err != nil {
		t.Fatal(err)
	}
	defer admin.Close()

	pooltest.EachCut(t, url, func(t *testing.T, db *sql.DB) {
		if _, err := admin.Exec("delete from authors"); err != nil {
			t.Fatal(err)
		}
		if err := addAuthor(t.Context(), db); err != nil {
			t.Fatal(err)
		}
		var n int
		if err := admin.QueryRow("select count(*) from authors").Scan(&n); err != nil || n != 1 {
			t.Fatalf("%d authors, and the error %v", n, err)
		}
	})
}

// addAuthor is the code under test. It tries twice.
func addAuthor(ctx context.Context, db *sql.DB) error {
	const insert = "insert into authors (name) values ('Austen')"
	_, err := db.ExecContext(ctx, insert)
	if err != nil {
		_, err = db.ExecContext(ctx, insert)
	}
	return err
}
