package harness

import (
	"crypto/hmac"
	"crypto/pbkdf2"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/testdb"
)

// CheapenLogin stores the usual password with one round of SCRAM, on a new
// PostgreSQL cluster. The usual 4,096 are so slow under the race detector that
// logins would take most of a run.
func CheapenLogin(t testing.TB, c *testdb.Cluster) {
	t.Helper()
	salt, text := []byte("sixteen byte key"), base64.StdEncoding.EncodeToString
	salted, err := pbkdf2.Key(sha256.New, testdb.Password, salt, 1, sha256.Size)
	require.NoError(t, err)
	key := func(name string) []byte {
		mac := hmac.New(sha256.New, salted)
		mac.Write([]byte(name))
		return mac.Sum(nil)
	}
	stored := sha256.Sum256(key("Client Key"))
	_, err = c.Nodes[0].Admin().ExecContext(Context(t), fmt.Sprintf("alter role %s password 'SCRAM-SHA-256$1:%s$%s:%s'",
		testdb.User, text(salt), text(stored[:]), text(key("Server Key"))))
	require.NoError(t, err)
	require.NoError(t, c.WaitReplicated(Context(t)))
}
