package ownwrites

import (
	"bufio"
	"cmp"
	"context"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

const readerURL = "STANDFAST_TEST_READ_AFTER"

// It runs itself as the second process, which answers each line of id and bookmark with what it has read.
func TestBookmarkInASecondProcess(t *testing.T) {
	if url := os.Getenv(readerURL); url != "" {
		answerLines(t, url)
		return
	}
	onEngines(t, func(t *testing.T, r *rig) {
		second := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestBookmarkInASecondProcess$")
		second.Env = append(os.Environ(), readerURL+"="+r.URL())
		requests, err := second.StdinPipe()
		require.NoError(t, err)
		replies, err := second.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, second.Start())
		defer func() { assert.NoError(t, cmp.Or(requests.Close(), second.Wait())) }()

		svc, lines := r.serve(t, longWait, alias.Pool{}), bufio.NewReader(replies)
		pairs := func() (ports map[int]int) {
			ports = map[int]int{}
			for range 100 {
				ctx, id := r.wrote(t, svc)
				mark := bookmarkOf(ctx, t)
				require.Less(t, len(mark), 64)
				fmt.Fprintln(requests, id, mark)
				var answer int
				_, err := fmt.Fscanln(lines, &answer)
				require.NoError(t, err)
				require.Equal(t, 1, answer%10, "a stale read")
				ports[answer/10]++
			}
			return ports
		}
		assert.Less(t, pairs()[r.Nodes[0].Addr.Port], 100, "readers serve")
		r.each(t, pauseApply, 1)
		assert.Zero(t, pairs()[r.Nodes[1].Addr.Port])
		stop := r.delay(t, 1, 2)
		pairs()
		stop()
		r.each(t, disconnect, 1, 2)
		require.NoError(t, svc.View("Write").Insert(h.Context(t), 0))
		assert.Equal(t, 100, pairs()[r.Nodes[0].Addr.Port])
	})
}

func answerLines(t *testing.T, url string) {
	source, err := dsn.Parse(url)
	require.NoError(t, err)
	s := h.Suite{Engine: source.Engine}
	reader := s.Open(t, alias.Config{
		Pools:   map[string]alias.Pool{"another name": {URL: url, Failover: failover.Config{CatchUp: 10 * time.Millisecond}}},
		Aliases: map[string]alias.Alias{"Read": {Pool: "another name", Mode: failover.ReaderOrWriter}},
	}).View("Read")
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		id, mark, _ := strings.Cut(lines.Text(), " ")
		n, err := reader.Int(after(t, mark), "select count(*) + 10 * "+s.Pick("current_setting('port')::bigint", "@@port")+" from items where id = "+id)
		require.NoError(t, err)
		fmt.Println(n)
	}
}

// The third node has all that the dead primary wrote, and so is further on than the new writer.
func TestFailoverThatLosesTheBookmarkedWrite(t *testing.T) {
	onEngines(t, func(t *testing.T, r *rig) {
		svc := r.serve(t, longWait, alias.Pool{})
		r.each(t, disconnect, 1)
		for range 100 {
			r.wrote(t, svc)
		}
		request, lost := r.wrote(t, svc)
		mark := bookmarkOf(request, t)
		require.Equal(t, 2, r.sees(request, t, svc.View("Strict"), lost))
		r.Nodes[0].Kill()
		r.each(t, (*testdb.Node).Promote, 1)
		r.wrote(t, svc)

		later := r.serve(t, longWait, alias.Pool{Failover: failover.Config{AssumedLag: time.Nanosecond}})
		for _, name := range []string{"Read", "Strict"} {
			for _, read := range []struct {
				ctx context.Context
				svc *h.Service
			}{{request, svc}, {after(t, mark), svc}, {after(t, mark), later}} {
				found, node, err := r.read(read.ctx, read.svc.View(name), lost)
				require.NoError(t, err)
				assert.False(t, found)
				assert.Equal(t, 1, node)
			}
			for range 110 { // they pass the position of the third node
				ctx, id := r.wrote(t, svc)
				require.Equal(t, 1, r.sees(ctx, t, svc.View(name), id))
			}
		}
	})
}

func TestReadersServeAgainAfterAFailover(t *testing.T) {
	onEngines(t, func(t *testing.T, r *rig) {
		svc := r.serve(t, longWait, alias.Pool{Failover: failover.Config{AssumedLag: time.Nanosecond}})
		request, old := r.wrote(t, svc)
		mark := bookmarkOf(request, t)
		require.NoError(t, r.WaitReplicated(request))
		r.Nodes[0].Kill()
		svc.View("Write").Ping(h.Within(t, 100*time.Millisecond)) //nolint:errcheck // only so that the monitor looks
		assert.Positive(t, r.sees(after(t, mark), t, svc.View("Read"), old), "a reader that has the write needs no writer")

		r.each(t, (*testdb.Node).Promote, 1)
		require.NoError(t, r.Nodes[2].Follow(request, r.Nodes[1]))
		h.Eventually(t, "the reader serves", func() bool {
			ctx, id := r.wrote(t, svc)
			require.NoError(t, r.WaitReplicated(ctx))
			return r.sees(ctx, t, svc.View("Read"), id) == 2
		})
		h.Eventually(t, "it serves an old bookmark too", func() bool { return r.sees(after(t, mark), t, svc.View("Read"), old) == 2 })
	})
}

// futureOf returns mark with a position that the writer will not reach.
func futureOf(t *testing.T, mark string) string {
	data, err := base64.RawURLEncoding.DecodeString(mark)
	require.NoError(t, err)
	const beforePosition = 1 + 4 + 6 + 1 + 8 + 4
	data = binary.AppendUvarint(data[:beforePosition], 1<<60)
	return base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data)))
}

func TestBookmarksFromElsewhere(t *testing.T) {
	onEngines(t, func(t *testing.T, r *rig) {
		elsewhere := start(t, r.Suite, testdb.Options{Nodes: 2})
		cfg := config(alias.Pool{URL: r.URL(), Failover: failover.Config{AssumedLag: time.Hour, CatchUp: 10 * time.Millisecond}})
		svc := r.open(t, cfg)
		request, id := r.wrote(t, svc)
		mark := bookmarkOf(request, t)
		require.NoError(t, r.WaitReplicated(request))
		onReader := func(ctx context.Context, svc *h.Service) {
			t.Helper()
			assert.Positive(t, r.sees(ctx, t, svc.View("Strict"), id))
		}
		for _, bad := range []string{mark[1:], mark + "'; drop table items; --", strings.Repeat(mark, 1000)} {
			ctx, err := pool.ReadAfter(h.Context(t), bad)
			require.ErrorContains(t, err, "standfast: the bookmark")
			assert.Less(t, len(err.Error()), 100)
			onReader(ctx, svc)
		}
		assert.Equal(t, mark, bookmarkOf(after(t, mark), t), "it is passed on")

		foreignRequest, _ := elsewhere.wrote(t, elsewhere.serve(t, longWait, alias.Pool{}))
		for _, doubtful := range []string{futureOf(t, mark), bookmarkOf(foreignRequest, t)} {
			assert.Zero(t, r.sees(after(t, doubtful), t, svc.View("Read"), id))
			assert.Zero(t, r.sees(after(t, doubtful), t, svc.View("Strict"), id))
			worker := pool.ReadYourWrites(h.Context(t))
			_, err := pool.ReadAfter(worker, doubtful)
			require.NoError(t, err)
			next, err := pool.ReadAfter(worker, mark)
			require.NoError(t, err)
			onReader(next, svc)

			ctx := after(t, doubtful)
			require.NoError(t, svc.View("Write").Insert(ctx, r.id()))
			onReader(after(t, bookmarkOf(ctx, t)), svc)
		}

		cfg.Pools["other"], cfg.Aliases["Other"] = alias.Pool{URL: elsewhere.URL()}, alias.Alias{Pool: "other"}
		both, ctx := r.open(t, cfg), pool.ReadYourWrites(h.Context(t))
		require.NoError(t, both.View("Other").Insert(ctx, 0))
		onReader(ctx, both)
		onReader(after(t, bookmarkOf(ctx, t)), both)

		readersOnly := r.serve(t, longWait, alias.Pool{URL: r.URL(r.Nodes[1:]...)})
		r.each(t, pauseApply, 1)
		for range 4 {
			ctx, id := r.wrote(t, svc)
			assert.Equal(t, 2, r.sees(after(t, bookmarkOf(ctx, t)), t, readersOnly.View("Read"), id))
		}
	})
}

func TestWriterThatTakesNoFurtherConnection(t *testing.T) {
	onEngines(t, func(t *testing.T, r *rig) {
		svc := r.serve(t, longWait, alias.Pool{})
		r.each(t, pauseApply, 1, 2)
		ctx, id := r.wrote(t, svc)
		require.NoError(t, r.Nodes[0].LimitConnections(ctx, 1))
		assert.Zero(t, r.sees(ctx, t, svc.View("Read"), id))
		assert.Zero(t, r.sees(after(t, bookmarkOf(ctx, t)), t, svc.View("Read"), id))
	})
}
