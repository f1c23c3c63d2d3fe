package alias

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/topology"
)

const rdsSuffix = "abc123.eu-west-1.rds.amazonaws.com"

func TestEndpointsImplyTheirSettings(t *testing.T) {
	for host, want := range map[string]struct {
		dialect topology.Dialect
		pattern string
		mode    failover.Mode
		warns   bool
	}{
		"db.example.com":                   {dialect: topology.Auto},
		"db-a." + rdsSuffix:                {dialect: topology.Auto, pattern: "?." + rdsSuffix},
		"Shop.Cluster-" + rdsSuffix + ".":  {dialect: topology.Auto, pattern: "?." + rdsSuffix},
		"shop.cluster-ro-" + rdsSuffix:     {dialect: topology.Auto, pattern: "?." + rdsSuffix, mode: failover.ReaderOrWriter},
		"shop.cluster-custom-" + rdsSuffix: {dialect: topology.Static},
		"shop.proxy-" + rdsSuffix:          {dialect: topology.Static, warns: true},
		"shop.shardgrp-" + rdsSuffix:       {dialect: topology.Static, warns: true},

		"shop.cluster-ro-" + rdsSuffix + ",shop.cluster-" + rdsSuffix: {dialect: topology.Auto, pattern: "?." + rdsSuffix},
	} {
		got, warnings := resolveWarned(t, Pool{URL: "postgres://" + host})
		assert.Equal(t, want.dialect, got.Topology.Dialect, host)
		assert.Equal(t, want.pattern, got.Topology.HostPattern, host)
		assert.Equal(t, want.mode, got.Failover.Mode, host)
		assert.Equal(t, want.warns, warnings != "", host)
	}
}

func TestOwnSettingsBeatTheEndpoint(t *testing.T) {
	got, _ := resolveWarned(t, Pool{URL: "mysql://shop.cluster-ro-" + rdsSuffix + "?failoverMode=strict-writer&clusterInstanceHostPattern=?.test"})
	assert.Equal(t, failover.StrictWriter, got.Failover.Mode)
	assert.Equal(t, "?.test", got.Topology.HostPattern)
}

func TestNoDialectGoesRoundACustomEndpoint(t *testing.T) {
	got, warnings := resolveWarned(t, Pool{URL: "mysql://shop.cluster-custom-" + rdsSuffix, Topology: topology.Config{Dialect: topology.Aurora}})
	assert.Equal(t, topology.Static, got.Topology.Dialect)
	assert.Contains(t, warnings, "all traffic stays on the endpoint")
}

func TestMissingPatternIsAnErrorWhereOneIsNeeded(t *testing.T) {
	const global = "shop.global-abc123.global.rds.amazonaws.com"
	for _, c := range []struct {
		host    string
		dialect topology.Dialect
		needed  bool
	}{
		{"10.0.0.1", topology.Aurora, true}, {"db.example.com", topology.Aurora, true}, {global, topology.Auto, true},
		{global, topology.Static, false}, {"10.0.0.1", topology.MultiAZ, false}, {"10.0.0.1", topology.Auto, false},
	} {
		_, err := resolvePool(Pool{URL: "postgres://" + c.host, Topology: topology.Config{Dialect: c.dialect}})
		if c.needed {
			assert.ErrorContains(t, err, "topology.host_pattern: missing", c)
		} else {
			assert.NoError(t, err, c)
		}
	}
}

func TestWeightsMustNameHostsOfAFixedList(t *testing.T) {
	weights := func(url, key string) error {
		_, err := resolvePool(Pool{URL: url, Failover: failover.Config{Weights: map[string]int{key: 2}}})
		return err
	}
	const list = "postgres://db1.example.com,db2.example.com:6000"
	for _, key := range []string{"db1", "DB1.example.com", "db2.example.com:6000"} {
		assert.NoError(t, weights(list, key))
	}
	assert.ErrorContains(t, weights(list, "db3"), "no such host")
	assert.NoError(t, weights("postgres://shop.cluster-"+rdsSuffix, "db3"), "it may be discovered")
}
