package awsauth

import (
	"context"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/pool"
)

// The names of the imitation. They are never resolved.
const (
	region          = "eu-west-1"
	clusterEndpoint = "shop.cluster-abc123.eu-west-1.rds.amazonaws.com:7000"
	instanceA       = "db-a.abc123.eu-west-1.rds.amazonaws.com:7000"
	instanceB       = "db-b.abc123.eu-west-1.rds.amazonaws.com:7000"
)

// checkToken checks a token as Signature Version 4 describes it, without the SDK.
func checkToken(token, endpoint, user, keyID string, now time.Time) error {
	signedFor, rawQuery, _ := strings.Cut(token, "?")
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return err
	}
	made, err := time.Parse("20060102T150405Z", query.Get("X-Amz-Date"))
	if err != nil {
		return err
	}
	scope := []string{made.Format("20060102"), region, "rds-db", "aws4_request"}
	signature := query.Get("X-Amz-Signature")
	query.Del("X-Amz-Signature")

	hash := func(text string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(text))) }
	request := strings.Join([]string{"GET", "/", query.Encode(), "host:" + endpoint + "\n", "host", hash("")}, "\n")
	toSign := strings.Join([]string{"AWS4-HMAC-SHA256", query.Get("X-Amz-Date"), strings.Join(scope, "/"), hash(request)}, "\n")
	sum := []byte("AWS4" + secretKeyOf(keyID))
	for _, part := range append(scope, toSign) {
		mac := hmac.New(sha256.New, sum)
		mac.Write([]byte(part))
		sum = mac.Sum(nil)
	}
	switch {
	case strings.TrimSuffix(signedFor, "/") != endpoint:
		return errors.New("another host")
	case query.Get("Action") != "connect" || query.Get("DBUser") != user:
		return errors.New("another user")
	case signature != hex.EncodeToString(sum):
		return errors.New("a wrong signature")
	case now.Sub(made) > 15*time.Minute:
		return errors.New("too old")
	}
	return nil
}

// rdsImitation stands in front of real servers. It ends TLS, asks for a token and checks
// it, and then joins the client to the server.
type rdsImitation struct {
	database
	tls       *tls.Config
	caFile    string
	listeners map[string]string // the loopback address for each endpoint

	mu       sync.Mutex
	keyID    string          // the only one that may sign
	admitted map[string]bool // as user@endpoint
	refusals int
}

func imitateRDS(t *testing.T, d database) *rdsImitation {
	r := &rdsImitation{database: d, keyID: "first", listeners: map[string]string{}, admitted: map[string]bool{}}
	r.certify(t)
	var serving sync.WaitGroup
	t.Cleanup(serving.Wait)
	for endpoint, node := range map[string]int{clusterEndpoint: 0, instanceA: 0, instanceB: len(d.Nodes) - 1} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		require.NoError(t, err)
		t.Cleanup(func() { listener.Close() })
		r.listeners[endpoint] = listener.Addr().String()
		serving.Go(func() {
			for {
				client, err := listener.Accept()
				if err != nil {
					return
				}
				serving.Go(func() { r.serve(client, endpoint, d.Nodes[node].Addr) })
			}
		})
	}
	return r
}

func (r *rdsImitation) certify(t *testing.T) {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	require.NoError(t, err)
	cert := &x509.Certificate{
		DNSNames:  []string{"*.abc123.eu-west-1.rds.amazonaws.com", "*.cluster-abc123.eu-west-1.rds.amazonaws.com"},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
	}
	der, err := x509.CreateCertificate(rand.Reader, cert, cert, public, private)
	require.NoError(t, err)
	r.tls = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}}
	r.caFile = filepath.Join(t.TempDir(), "rds.pem")
	require.NoError(t, os.WriteFile(r.caFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
}

func (r *rdsImitation) url(user, endpoint string) string {
	return fmt.Sprintf("%s://%s@%s/shop?sslmode=verify-full&sslrootcert=%s", r.Engine, user, endpoint, url.QueryEscape(r.caFile))
}

func (r *rdsImitation) dialer() pool.Option {
	return pool.WithDialer(func(ctx context.Context, _, address string) (net.Conn, error) {
		loopback, ok := r.listeners[address]
		if !ok {
			return nil, fmt.Errorf("the imitation has no host %s", address)
		}
		return new(net.Dialer).DialContext(ctx, "tcp", loopback)
	})
}

func (r *rdsImitation) locked(use func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	use()
}

func (r *rdsImitation) serve(client net.Conn, endpoint string, addr dsn.Addr) {
	defer client.Close()
	admit := func(user, token string) (ok bool) {
		r.locked(func() {
			if ok = checkToken(token, endpoint, user, r.keyID, time.Now()) == nil; ok {
				r.admitted[user+"@"+endpoint] = true
			} else {
				r.refusals++
			}
		})
		return ok
	}
	login := postgresLogin
	if r.Engine == dsn.MySQL {
		login = mysqlLogin
	}
	secure := tls.Server(client, r.tls)
	server, err := login(client, secure, addr, admit)
	if server == nil {
		return
	}
	defer server.Close()
	if err != nil {
		return // the client reports it
	}
	go func() {
		_, _ = io.Copy(secure, server)
		client.Close()
	}()
	_, _ = io.Copy(server, secure)
}
