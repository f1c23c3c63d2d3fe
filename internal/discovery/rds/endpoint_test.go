package rds

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRecogniseEveryKindUnderEverySuffix(t *testing.T) {
	for _, suffix := range []string{
		"us-east-2.rds.amazonaws.com", "rds.cn-north-1.amazonaws.com.cn", "cn-north-1.rds.amazonaws.com.cn",
		"rds.us-gov-east-1.amazonaws.com", "rds.us-iso-east-1.c2s.ic.gov", "rds.us-isob-east-1.sc2s.sgov.gov",
		"eusc-de-east-1.rds.amazonaws.eu", "us-iso-east-1.rds.c2s.ic.gov", "us-isof-south-1.rds.csp.hci.ic.gov", "eu-isoe-west-1.rds.cloud.adc-e.uk",
	} {
		for _, suffix := range []string{suffix, strings.Replace(suffix, "rds", "rds-fips", 1)} {
			for prefix, want := range map[string]Kind{
				"": Instance, "cluster-": Writer, "cluster-ro-": Reader, "cluster-custom-": Custom,
				"proxy-": Proxy, "endpoint.proxy-": Proxy, "shardgrp-": Shards,
			} {
				host, derived := "my-cluster-ro-db."+prefix+"abc123."+suffix, "?.abc123."+suffix
				if want == Custom || want == Proxy || want == Shards {
					derived = ""
				}
				for _, host := range []string{host, strings.ToUpper(host) + "."} {
					kind, pattern := Recognise(host)
					assert.Equal(t, want, kind, host)
					assert.Equal(t, derived, pattern, host)
					assert.Equal(t, derived == "", kind.Routes(), host)
				}
			}
		}
	}
}

func TestRecogniseOtherNames(t *testing.T) {
	for host, want := range map[string]Kind{
		"shop.global-abc123.global.rds.amazonaws.com":                 Global,
		"shop.cluster-abc123.us-east-2.rds.amazonaws.com.example.com": Other,
		"shop.cluster-abc123.us-east-2.es.amazonaws.com":              Other,
		"shop.cluster-abc123.eusc-de-east-1.rds.amazonaws.eu.cn":      Other,
		"rds.amazonaws.com": Other, "db.example.com": Other, "10.0.0.1": Other, "/run/postgresql": Other, "": Other,
	} {
		kind, pattern := Recognise(host)
		assert.Equal(t, want, kind, host)
		assert.Empty(t, pattern, host)
	}
}

func TestPatternGivesAddresses(t *testing.T) {
	for text, want := range map[string]string{
		"?.example.com": "db-1.example.com:5432", "db.?.Example.com.:9999": "db.db-1.example.com:9999", "?": "db-1:5432",
	} {
		p, err := ParsePattern(text)
		require.NoError(t, err, text)
		addr, ok := p.Addr("DB-1", 5432)
		assert.True(t, ok)
		assert.Equal(t, want, addr.String())
		for _, id := range []string{"", "/tmp", "a b", "a:1", "a,b", strings.Repeat("a", 254)} {
			_, ok = p.Addr(id, 5432)
			assert.False(t, ok, id)
		}
	}
}

func TestPatternMistakes(t *testing.T) {
	for text, want := range map[string]string{
		"example.com": `has no "?"`, "?.example.com:0": "its port", "?.example.com:": "its port", "db:?": "its port",
		"?.example.com/shop": "not a host name", "postgres://?.example.com:5432": "not a host name",
		"?.cluster-abc123.us-east-2.rds.amazonaws.com": `"cluster", not instances`,
		"?.proxy-abc123.us-east-2.rds.amazonaws.com":   `"proxy", not instances`,
	} {
		_, err := ParsePattern(text)
		assert.ErrorContains(t, err, want, text)
	}
}

func TestWithoutGreen(t *testing.T) {
	for host, want := range map[string]string{
		"db-green-a1b2c3.example.com": "db.example.com", "db-GREEN-A1B2C3": "db",
		"db-green-a1b2c.example.com": "", "db-green-a1b2c3d.example.com": "", "db.example.com": "",
	} {
		got, ok := WithoutGreen(host)
		if assert.Equal(t, want != "", ok, host); ok {
			assert.Equal(t, want, got)
		}
	}
}
