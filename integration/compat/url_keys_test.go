package compat

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
)

// Each option must give the same pool as its key in a file does.
func TestKeysOfAPoolAsURLOptions(t *testing.T) {
	for section, options := range map[string]map[string]string{
		"": {
			"password_file": "password.txt", "min_conns": "7", "max_conns": "7", "connect_timeout": "7s",
			"acquire_timeout": "7s", "idle_timeout": "7m", "max_lifetime": "7m", "statement_cache": "7",
			"commit_table": "ops.commits", "failover": "false", "efm": "false",
		},
		"failover": {
			"enabled": "false", "mode": "strict-reader", "timeout": "7m", "reconnect_interval": "7s",
			"reader_strategy": "round-robin", "min_flawless_ratio": "0.7", "clear_after": "7m", "max_lag": "7s",
			"catch_up": "7ms", "assumed_lag": "7s", "reader_connect_timeout": "7s", "read_only_primary": "true",
			"connect_failover": "false",
		},
		"topology": {
			"dialect": "static", "host_pattern": "?.db.example", "refresh": "7s", "high_refresh": "7ms",
			"search_interval": "7ms", "stall_after": "7s", "multi_writer": "true", "revive_after": "never",
			"green_node_replacement": "false",
		},
		"efm":        {"enabled": "false", "detection_time": "7s", "interval": "7s", "count": "7", "disposal_time": "7s"},
		"monitoring": {"connect_timeout": "7s", "user": "monitor", "password": "secret"},
	} {
		for key, value := range options {
			option, keys := key+"="+value, key+": '"+value+"'"
			if section != "" {
				option, keys = section+"."+option, section+": {"+keys+"}"
			}
			t.Run(option, func(t *testing.T) {
				for _, url := range []string{postgresURL, mysqlURL} {
					got := resolvedPool(t, url+"?"+option, "")
					assert.Equal(t, resolvedPool(t, url, keys), got)
					assert.NotEqual(t, resolvedPool(t, url, ""), got, "the option has no effect")
				}
			})
		}
	}
}

func TestKeysOfAnAliasAsURLOptions(t *testing.T) {
	cfg, err := alias.FromURL(postgresURL + "?description=Orders&mode=reader-or-writer&max_conns=21&reserved_conns=3" +
		"&max_wait=4s&fail_fast=true&exactly_once=true&retry_reads=false")
	require.NoError(t, err)
	assert.Equal(t, map[string]alias.Pool{"default": {URL: postgresURL, MaxConns: 21}}, cfg.Pools)
	assert.Equal(t, map[string]alias.Alias{"default": {
		Pool: "default", Description: "Orders", Mode: "reader-or-writer", ReservedConns: 3,
		MaxWait: 4 * time.Second, FailFast: true, ExactlyOnce: true, RetryReads: new(false),
	}}, cfg.Aliases)
}
