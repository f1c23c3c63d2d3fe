package awsauth

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/topology"
)

// listInstances makes the servers a Multi-AZ cluster that the user iam can discover.
func listInstances(d database) {
	a, b := strings.TrimSuffix(instanceA, ":7000"), strings.TrimSuffix(instanceB, ":7000")
	if d.Engine == dsn.Postgres {
		d.admin(fmt.Sprintf(`create schema rds_tools;
			grant usage on schema rds_tools to public;
			create function rds_tools.dbi_resource_id() returns text language sql as $$ select current_setting('cluster_name') $$;
			create function rds_tools.multi_az_db_cluster_source_dbi_resource_id() returns text language sql as $$ select 'node0' $$;
			create function rds_tools.show_topology() returns table (id text, endpoint text, port int)
				language sql as $$ values ('node0', '%s', 7000), ('node1', '%s', 7000) $$`, a, b), "")
	} else {
		d.admin("", "create table mysql.rds_topology (id bigint, endpoint text, port int) engine InnoDB")
		d.admin("", "grant select on mysql.rds_topology to iam, watcher")
		for i, name := range []string{a, b} {
			var id int64
			require.NoError(d.t, d.Nodes[i].Admin().QueryRowContext(d.t.Context(), "select @@server_id").Scan(&id))
			d.admin("", fmt.Sprintf("insert into mysql.rds_topology values (%d, '%s', 7000)", id, name))
		}
	}
	require.NoError(d.t, d.WaitReplicated(d.t.Context()))
}

func TestIAM(t *testing.T) {
	onEachEngine(t, testdb.Options{Nodes: 2}, func(t *testing.T, d database) {
		d.addUser("iam")
		d.addUser("watcher")
		listInstances(d)

		t.Run("each instance and user has a token, through a change of key", func(t *testing.T) {
			rds, keys := imitateRDS(t, d), newKeyring("first")
			p := renewing(rds.url("iam", clusterEndpoint))
			p.Monitoring.Options = map[string]string{"user": "watcher"}
			svc := open(t, p, rds.dialer(), WithIAM("main", aws.Config{Region: "us-east-2", Credentials: keys}))
			stop := svc.startTraffic()
			eventually(t, "both users are on both instances", func() (all bool) {
				rds.locked(func() {
					all = rds.admitted["iam@"+instanceA] && rds.admitted["iam@"+instanceB] &&
						rds.admitted["watcher@"+instanceA] && rds.admitted["watcher@"+instanceB]
				})
				return all
			})
			eventually(t, "the instances have replaced the endpoint", func() bool { return len(svc.hosts()) == 2 })
			svc.awaitLogins()

			rds.locked(func() {
				assert.Zero(t, rds.refusals)
				rds.keyID = "second"
				keys.use("second")
			})
			svc.awaitLogins()
			require.NoError(t, svc.Restart("Orders"), "so that the monitors log in again")
			require.NoError(t, svc.Test(t.Context(), "Orders"))
			stop()
			rds.locked(func() { assert.Positive(t, rds.refusals, "the cached tokens were refused") })
		})

		t.Run("a bad token is no reboot", func(t *testing.T) {
			rds := imitateRDS(t, d)
			p := alias.Pool{URL: rds.url("iam", clusterEndpoint), Topology: topology.Config{Dialect: topology.MultiAZ}}
			svc := open(t, p, rds.dialer(), WithIAM("main", aws.Config{Credentials: newKeyring("a stranger's")}))
			_, err := svc.query("Orders", "select 1")
			require.ErrorContains(t, err, d.pick("PAM authentication failed", "Access denied"))
			assert.NotContains(t, err.Error(), "X-Amz")
			assert.Equal(t, pool.HostRefusing, svc.hosts()[0].State)
			assert.False(t, svc.Stats().Aliases[0].Tripped)
		})

		t.Run("no token reaches a server that is not verified", func(t *testing.T) {
			rds := imitateRDS(t, d)
			rds.listeners["db.example.com:7000"] = rds.listeners[instanceA]
			iam := WithIAM("main", aws.Config{Credentials: newKeyring("first")}, func(o *IAMOptions) { o.Region = region })
			for url, want := range map[string]string{
				strings.Replace(rds.url("iam", instanceA), "verify-full", "require", 1): "set sslmode=verify-full",
				rds.url("iam", "db.example.com:7000"):                                   "certificate is valid for",
			} {
				assert.ErrorContains(t, open(t, alias.Pool{URL: url}, rds.dialer(), iam).Test(t.Context(), "Orders"), want)
			}
			rds.locked(func() { assert.Zero(t, len(rds.admitted)+rds.refusals) })
		})
	})
}

func TestATokenIsRenewedInTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		keys := newKeyring("first")
		source := newTokens(keys)
		ask := func(refused pool.Credentials) pool.Credentials {
			c, err := source.credentials(t.Context(), pool.Login{Host: instanceA, User: "iam", Refused: refused})
			require.NoError(t, err)
			require.NoError(t, checkToken(c.Password, instanceA, "iam", keys.Load().AccessKeyID, time.Now()))
			return c
		}
		first, distinct := ask(none), map[pool.Credentials]bool{}
		for range 60 {
			distinct[ask(none)] = true
			time.Sleep(time.Minute)
		}
		assert.Len(t, distinct, 6)
		assert.EqualError(t, checkToken(first.Password, instanceA, "iam", "first", time.Now()), "too old")

		cached := ask(none)
		time.Sleep(time.Second)
		assert.Equal(t, cached, ask(first), "a late refusal of an older token")
		renewed := ask(cached)
		assert.NotEqual(t, cached, renewed)
		time.Sleep(time.Second)
		assert.Equal(t, renewed, ask(renewed), "renewing has not helped")
		time.Sleep(refusalPause)

		keys.Load().CanExpire, keys.Load().Expires = true, time.Now().Add(3*time.Minute)
		assert.NotEqual(t, renewed, ask(renewed))
		time.Sleep(150 * time.Second)
		keys.use("second")
		ask(none) // which checks that the second key has signed
	})
}

func TestWhatATokenIsSignedFor(t *testing.T) {
	for host, want := range map[string]string{
		"a.proxy-x.us-gov-west-1.rds-fips.amazonaws.com:1": "us-gov-west-1",
		"a.cluster-x.rds.cn-north-1.amazonaws.com.cn:1":    "cn-north-1",
		"rds.x.rds.us-iso-east-1.c2s.ic.gov:1":             "us-iso-east-1",
		"A.X.EUSC-DE-EAST-1.RDS.AMAZONAWS.EU.:1":           "eusc-de-east-1",
	} {
		endpoint, got, err := IAMOptions{}.target(host)
		require.NoError(t, err)
		assert.Equal(t, want, got)
		assert.Equal(t, strings.Replace(strings.ToLower(host), ".:", ":", 1), endpoint)
	}

	const global = "shop.global-abc123.global.rds.amazonaws.com:7000"
	source := newTokens(newKeyring("first"), func(o *IAMOptions) {
		o.Region, o.Endpoints = region, map[string]string{"db.example.com:5432": instanceA}
	})
	for host, endpoint := range map[string]string{"db.example.com:5432": instanceA, global: global} {
		c, err := source.credentials(t.Context(), pool.Login{Host: host, User: "iam"})
		require.NoError(t, err)
		assert.NoError(t, checkToken(c.Password, endpoint, "iam", "first", time.Now()))
		assert.EqualError(t, checkToken(c.Password, instanceB, "iam", "first", time.Now()), "another host")
		assert.EqualError(t, checkToken(c.Password, endpoint, "iam", "second", time.Now()), "a wrong signature")
	}
}

func TestWhyThereIsNoToken(t *testing.T) {
	keys := newKeyring("first")
	expired := aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
		return aws.Credentials{}, errors.New("the session has expired")
	})
	noPort := func(o *IAMOptions) { o.Endpoints = map[string]string{instanceA: "db.example.com"} }
	for want, c := range map[string]struct {
		source     *tokens
		host, user string
	}{
		"IAMOptions.Endpoints":    {newTokens(keys), "10.0.0.1:5432", "iam"},
		"IAMOptions.Region":       {newTokens(keys), "shop.global-abc123.global.rds.amazonaws.com:5432", "iam"},
		"is not host:port":        {newTokens(keys, noPort), instanceA, "iam"},
		"names no user":           {newTokens(keys), instanceA, ""},
		"has no Credentials":      {newTokens(nil), instanceA, "iam"},
		"the session has expired": {newTokens(expired), instanceA, "iam"},
	} {
		_, err := c.source.credentials(t.Context(), pool.Login{Host: c.host, User: c.user})
		assert.ErrorContains(t, err, want)
	}
}
