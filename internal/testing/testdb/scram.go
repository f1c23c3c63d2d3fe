package testdb

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"testing"
)

// postgresPassword returns what PostgreSQL is given as the password of User.
//
// In a test that is a SCRAM secret of one round. The usual 4,096 are so slow under the race
// detector that logins would take most of a run. Benchmarks and the demo get the usual ones.
func postgresPassword() string {
	if !testing.Testing() {
		return Password
	}
	sign := func(key []byte, text string) []byte {
		mac := hmac.New(sha256.New, key)
		mac.Write([]byte(text))
		return mac.Sum(nil)
	}
	const salt, firstBlock = "sixteen byte key", "\x00\x00\x00\x01"
	salted := sign([]byte(Password), salt+firstBlock) // PBKDF2 with one round
	stored, text := sha256.Sum256(sign(salted, "Client Key")), base64.StdEncoding.EncodeToString
	return fmt.Sprintf("SCRAM-SHA-256$1:%s$%s:%s", text([]byte(salt)), text(stored[:]), text(sign(salted, "Server Key")))
}
