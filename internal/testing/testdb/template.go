package testdb

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"github.com/standfast-db/standfast/internal/dsn"
)

// template returns a cached data folder that holds User and Database, and
// builds it if there is none. Copying it is much faster than initialising.
func template(ctx context.Context, engine dsn.Engine, srv server) (string, error) {
	cache, err := cacheFolder()
	if err != nil {
		return "", err
	}
	program, recipe := srv.recipe()
	info, err := os.Stat(program)
	if err != nil {
		return "", err
	}
	key := sha256.Sum256(fmt.Append(nil, program, info.Size(), info.ModTime().Unix(), os.Geteuid(), recipe))
	dir := filepath.Join(cache, fmt.Sprintf("%s-%x", engine, key[:8]))
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}

	lock := flock.New(dir + ".lock")
	if _, err := lock.TryLockContext(ctx, 20*time.Millisecond); err != nil {
		return "", fmt.Errorf("testdb: wait for %s: %w", lock.Path(), err)
	}
	defer lock.Close()
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}
	// The folder gets its name only when it is whole.
	draft := dir + ".draft"
	if err := os.RemoveAll(draft); err != nil {
		return "", err
	}
	if err := buildTemplate(ctx, engine, srv, draft); err != nil {
		return "", errors.Join(err, os.RemoveAll(draft))
	}
	return dir, os.Rename(draft, dir)
}

func buildTemplate(ctx context.Context, engine dsn.Engine, srv server, dst string) (err error) {
	c, err := newCluster(engine, srv, Options{Nodes: 1})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.Close()) }()
	n := c.Nodes[0]
	if err := srv.initialise(ctx, n); err != nil {
		return err
	}
	return copyFolder(dst, n.dataDir(), os.Geteuid(), os.Getegid())
}

func cacheFolder() (string, error) {
	if base, err := os.UserCacheDir(); err == nil {
		dir := filepath.Join(base, "standfast")
		if os.MkdirAll(dir, 0o700) == nil {
			return dir, nil
		}
	}
	// An account with no home, as in some containers.
	dir := filepath.Join(os.TempDir(), fmt.Sprint("standfast-cache-", os.Geteuid()))
	return dir, os.MkdirAll(dir, 0o700)
}
