package aws

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/topology"
)

func TestAurora(t *testing.T) {
	t.Parallel()
	play(t, topology.Aurora,
		scenario{"a missing pattern", missingPattern},
		scenario{"NULL and old timestamps", timestamps},
		scenario{"a reader's stale view", staleView},
		scenario{"no row names a writer", noWriterRow},
		scenario{"max_lag", auroraLag},
	)
}

func missingPattern(t *testing.T, c *cloud) {
	require.ErrorContains(t, c.open(t, "127.0.0.1", alias.Pool{}).View("Main").Ping(h.Context(t)), "set topology.host_pattern")

	listed := c.open(t, "", alias.Pool{URL: c.URL()})
	assert.Equal(t, 0, c.node(t, listed.View("Main")))
	h.Eventually(t, "it warns", func() bool { return strings.Contains(listed.Log(), "only the hosts in the URL are used") })
}

func timestamps(t *testing.T, c *cloud) {
	c.tellAll(t, row{node: 0, leads: true, ageSeconds: 900}, row{node: 1, null: true}, row{node: 2, ageSeconds: 301})
	svc := c.open(t, writerEndpoint, alias.Pool{})
	assert.Equal(t, 0, c.node(t, svc.View("Main")))
	assert.Equal(t, []int{1}, c.reached(t, svc.View("Reports")))
	assert.Equal(t, []string{"db-a", "db-b"}, members(svc))
}

func staleView(t *testing.T, c *cloud) {
	for name, rows := range map[string][]row{
		"another writer": {{node: 0}, {node: 1}, {node: 2, leads: true}},
		"itself":         {{node: 0}, {node: 1, leads: true}, {node: 2}},
		"two writers":    {{node: 2, leads: true}, {node: 0, leads: true}, {node: 1}},
		"no writer":      {{node: 0}, {node: 1}, {node: 2}},
		"one neighbour":  {{node: 2}},
	} {
		t.Run(name, func(t *testing.T) {
			c.tell(t, 1, rows...)
			svc := c.open(t, c.instance(1), alias.Pool{})
			assert.Equal(t, 0, c.node(t, svc.View("Main")))
			c.awaitReached(t, svc.View("Reports"), 1, 2)
		})
	}
}

func noWriterRow(t *testing.T, c *cloud) {
	ctx := h.Context(t)
	svc := c.open(t, writerEndpoint, alias.Pool{Topology: quick})
	require.NoError(t, svc.View("Main").Ping(ctx))
	c.tellAll(t, row{node: 0}, row{node: 1}, row{node: 2})
	h.Eventually(t, "there is no writer", func() bool { return !svc.Alias("Main").Ready })
	assert.Contains(t, svc.Alias("Main").Problem, "does not list it as the writer")
	waiting := h.Go(t, func() error { return svc.View("Main").Ping(ctx) })
	h.Eventually(t, "a call waits", func() bool { return svc.HeldBack("Main") == 1 })
	c.awaitReached(t, svc.View("Reports"), 1, 2)

	c.tell(t, 0, row{node: 1, leads: true}, row{node: 0, leads: true}, row{node: 2})
	require.NoError(t, waiting())
	assert.Equal(t, 0, c.node(t, svc.View("Main")))
}

func auroraLag(t *testing.T, c *cloud) {
	c.tellAll(t, row{node: 0, leads: true}, row{node: 1, lagMillis: 900}, row{node: 2, null: true})
	svc := c.open(t, readerEndpoint, alias.Pool{Failover: failover.Config{MaxLag: 500 * time.Millisecond}})
	assert.Equal(t, []int{2}, c.reached(t, svc.View("Reports")))
	assert.Equal(t, 900*time.Millisecond, svc.Host(c.addr(c.instance(1))).Lag)
	c.tellAll(t, row{node: 0, leads: true}, row{node: 1, lagMillis: 20}, row{node: 2})
	c.awaitReached(t, svc.View("Reports"), 1, 2)
}

// disowned follows a failover to node 1: the old writer still accepts writes,
// but has learnt that it does not lead.
func disowned(t *testing.T, c *cloud, svc *h.Service) {
	c.tell(t, 0, row{node: 0}, row{node: 1, leads: true}, row{node: 2})
	h.Eventually(t, "it is disowned", func() bool {
		return strings.Contains(svc.Host(c.addr(c.instance(0))).Problem, "does not list it as the writer")
	})
	for _, svc := range []*h.Service{svc, c.open(t, writerEndpoint, alias.Pool{})} {
		assert.Equal(t, []int{1}, c.reached(t, svc.View("Main")))
		assert.Equal(t, []int{2}, c.reached(t, svc.View("Reports")))
	}
}
