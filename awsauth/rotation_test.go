package awsauth

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/smithy-go/logging"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

const secretID = "prod/shop"

// secretsManager imitates GetSecretValue for one secret.
type secretsManager struct {
	config aws.Config

	mu      sync.Mutex
	stages  map[stage]string
	reads   int
	signing string // the Authorization header of the last request
}

func imitateSecretsManager(t *testing.T) *secretsManager {
	m := &secretsManager{}
	server := httptest.NewServer(m)
	t.Cleanup(server.Close)
	m.config = aws.Config{Region: region, Credentials: newKeyring("first"), BaseEndpoint: &server.URL, RetryMaxAttempts: 1}
	return m
}

func (m *secretsManager) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var request struct {
		SecretID     string
		VersionStage stage
	}
	err := json.NewDecoder(r.Body).Decode(&request)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.reads++
	m.signing = r.Header.Get("Authorization")
	text, found := m.stages[request.VersionStage]
	answer := map[string]string{"SecretString": text}
	switch {
	case err != nil || r.Header.Get("X-Amz-Target") != "secretsmanager.GetSecretValue":
		w.WriteHeader(http.StatusBadRequest)
		answer = map[string]string{"__type": "InvalidRequestException"}
	case m.stages == nil:
		w.WriteHeader(http.StatusInternalServerError)
		answer = map[string]string{"__type": "InternalServiceError"}
	case !found || !strings.HasSuffix(request.SecretID, secretID):
		w.WriteHeader(http.StatusBadRequest)
		answer = map[string]string{"__type": "ResourceNotFoundException"}
	}
	_ = json.NewEncoder(w).Encode(answer) // fails if the client has left
}

// publish replaces the secret's versions. With nil the service is down.
func (m *secretsManager) publish(stages map[stage]string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.stages = maps.Clone(stages)
}

func (m *secretsManager) seen() (reads int, signing string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.reads, m.signing
}

func secretText(user, password string) string {
	return fmt.Sprintf(`{"engine": "any", "port": 1, "username": %q, "password": %q}`, user, password)
}

func (d database) setPassword(user, password string) {
	d.admin("alter role "+user+" password '"+password+"'", "alter user "+user+" identified by '"+password+"'")
}

// bareURL has neither user nor password.
func (d database) bareURL() string {
	_, hostsAndDatabase, _ := strings.Cut(d.URL(), "@")
	return string(d.Engine) + "://" + hostsAndDatabase
}

func TestNoCallFailsInARotation(t *testing.T) {
	onEachEngine(t, testdb.Options{}, func(t *testing.T, d database) {
		d.addUser("one")
		d.addUser("two")
		for name, users := range map[string][]string{"one user": {"one"}, "alternating users": {"one", "two"}} {
			t.Run(name, func(t *testing.T) {
				manager, current := imitateSecretsManager(t), secretText("one", "hunter0")
				d.setPassword("one", "hunter0")
				manager.publish(map[stage]string{stageCurrent: current})
				svc := open(t, renewing(d.bareURL()), WithSecret("main", manager.config, secretID))
				defer svc.startTraffic()()
				svc.awaitLogins()
				reads, _ := manager.seen()
				assert.Equal(t, 1, reads, "all connects share one read")

				const rotations = 3
				for i := 1; i <= rotations; i++ {
					user, password := users[i%len(users)], fmt.Sprint("hunter", i)
					pending := secretText(user, password)
					manager.publish(map[stage]string{stageCurrent: current, stagePending: pending})
					d.setPassword(user, password)
					svc.awaitLogins()
					current = pending
					manager.publish(map[stage]string{stageCurrent: current})
					svc.awaitLogins()
				}
				reads, _ = manager.seen()
				assert.LessOrEqual(t, reads, 1+2*rotations)

				manager.publish(nil)
				svc.awaitLogins()
			})
		}
	})
}

func TestAStandbyThatLagsKeepsTheFormerPassword(t *testing.T) {
	onEachEngine(t, testdb.Options{Nodes: 2}, func(t *testing.T, d database) {
		manager, standby := imitateSecretsManager(t), d.Nodes[1]
		manager.publish(map[stage]string{stageCurrent: secretText(testdb.User, testdb.Password)})
		svc := open(t, renewing(d.bareURL()), WithSecret("main", manager.config, secretID))
		defer svc.startTraffic()()
		svc.awaitLogins()

		require.NoError(t, standby.PauseReplication(t.Context()))
		manager.publish(map[stage]string{stageCurrent: secretText(testdb.User, "hunter2")})
		d.setPassword(testdb.User, "hunter2")
		svc.awaitLogins()
		svc.awaitLogins()
		require.NoError(t, standby.ResumeReplication(t.Context()))
		require.NoError(t, d.WaitReplicated(t.Context()))
		svc.awaitLogins()
	})
}

func TestOpenConnectionsOutlastAWrongPassword(t *testing.T) {
	onEachEngine(t, testdb.Options{}, func(t *testing.T, d database) {
		manager := imitateSecretsManager(t)
		manager.publish(map[stage]string{stageCurrent: secretText(testdb.User, testdb.Password)})
		svc := open(t, renewing(d.bareURL()), WithSecret("main", manager.config, secretID))
		defer svc.startTraffic()()
		svc.awaitLogins()

		manager.publish(nil)
		d.setPassword(testdb.User, "hunter2")
		eventually(t, "a renewal fails", func() bool { return svc.hosts()[0].DialErrors > 0 })
		acquired := svc.Stats().Aliases[0].Acquired
		eventually(t, "calls go on", func() bool { return svc.Stats().Aliases[0].Acquired > acquired+500 })

		err := svc.Test(t.Context(), "Orders")
		assert.Regexp(t, d.pick("28P01", "1045")+".*AWSCURRENT of the secret prod/shop.*InternalServiceError", err)
		assert.NotContains(t, fmt.Sprint(err, svc.Stats(), svc.RecentEvents()), testdb.Password[:8])
	})
}

func TestReadingASecret(t *testing.T) {
	manager := imitateSecretsManager(t)
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent()) // an idle HTTP connection would show
	var log strings.Builder
	manager.config.ClientLogMode, manager.config.Logger = aws.LogResponse|aws.LogResponseWithBody, logging.NewStandardLogger(&log)
	read := func(id, text string) (pool.Credentials, error) {
		manager.publish(map[stage]string{stageCurrent: text})
		return secretReader(manager.config, id)(t.Context(), stageCurrent)
	}

	got, err := read("arn:aws:secretsmanager:ap-south-1:123456789012:secret:"+secretID, secretText("app", "hunter2"))
	require.NoError(t, err)
	assert.Equal(t, pool.Credentials{User: "app", Password: "hunter2"}, got)
	_, signing := manager.seen()
	assert.Contains(t, signing, "/ap-south-1/secretsmanager/")

	for _, text := range []string{"hunter2", `"hunter2"`, `{"pass": "hunter2"}`, `{"password": 2}`, ""} {
		_, err = read(secretID, text)
		assert.EqualError(t, err, `AWSCURRENT of the secret prod/shop: it is not JSON of the form {"username": "…", "password": "…"}`)
	}
	_, err = read("prod/other", "")
	assert.ErrorContains(t, err, "ResourceNotFoundException")
	_, err = read("", "")
	assert.ErrorContains(t, err, "ID is empty")
	assert.Contains(t, log.String(), "200 OK")
	assert.NotContains(t, log.String(), "hunter2")
}
