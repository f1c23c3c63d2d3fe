// Package install tests the module as a user gets it: from a git repository,
// with no replace directive.
package install

import (
	"bytes"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

const (
	module  = "github.com/standfast-db/standfast"
	version = "v0.0.1"
)

// shell runs programs in a folder, with additions to the environment.
type shell struct {
	dir string
	env []string
}

func (s shell) run(t *testing.T, program string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), program, args...)
	var stderr bytes.Buffer
	// A git hook that runs the tests points GIT_DIR at the real repository.
	inherited := slices.DeleteFunc(os.Environ(), func(v string) bool { return len(s.env) > 0 && strings.HasPrefix(v, "GIT_") })
	cmd.Dir, cmd.Env, cmd.Stderr = s.dir, append(inherited, s.env...), &stderr
	out, err := cmd.Output()
	require.NoError(t, err, "%s %q\n%s%s", program, args, out, &stderr)
	return strings.TrimSpace(string(out))
}

func write(t *testing.T, path string, data []byte) {
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
	require.NoError(t, os.WriteFile(path, data, 0o600))
}

var localGit = []string{"GIT_CONFIG_GLOBAL=" + os.DevNull, "GIT_CONFIG_NOSYSTEM=1", "GIT_ALLOW_PROTOCOL=file"}

// publish makes a tagged repository of the working tree, and returns its folder.
func publish(t *testing.T) string {
	repo, tree := shell{t.TempDir(), localGit}, os.DirFS("../../..")
	require.NoError(t, fs.WalkDir(tree, ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && (path == ".git" || path == ".tools"):
			return fs.SkipDir
		case !entry.Type().IsRegular() || path == ".git":
			return nil
		}
		data, err := fs.ReadFile(tree, path)
		write(t, filepath.Join(repo.dir, path), data)
		return err
	}))
	repo.run(t, "git", "init", "--initial-branch=main")
	repo.run(t, "git", "add", ".")
	repo.run(t, "git", "-c", "user.name=Test", "-c", "user.email=test@example.invalid", "commit", "-m", "Release")
	repo.run(t, "git", "tag", version)
	return repo.dir
}

func TestANewModuleAndGoInstall(t *testing.T) {
	testdb.SkipIfShort(t)
	repo, bin := publish(t), t.TempDir()
	// The user gets a module cache of their own, so that the made-up version
	// stays out of the shared one. That one, whose sums were checked when it was
	// filled, serves them the dependencies, and so they need no network.
	shared := shell{dir: repo}
	shared.run(t, "go", "mod", "download")
	cache := shared.run(t, "go", "env", "GOMODCACHE")
	user := shell{t.TempDir(), append([]string{
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://" + repo + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module,
		"GOPRIVATE=" + module, "GONOPROXY=" + module, "GOPROXY=file://" + filepath.Join(cache, "cache", "download"), "GOSUMDB=off",
		"GOMODCACHE=" + t.TempDir(), "GOBIN=" + bin, "GOWORK=off", "GOTOOLCHAIN=local",
		"GOFLAGS=-modcacherw -trimpath -buildvcs=false", // with -trimpath, the build cache serves the next run
	}, localGit...)}

	source, err := os.ReadFile("testdata/main.go")
	require.NoError(t, err)
	write(t, filepath.Join(user.dir, "main.go"), source)
	write(t, filepath.Join(user.dir, "standfast.yaml"), []byte(`
pools: {main: {url: "${DATABASE_URL}"}}
aliases: {Orders: {pool: main}}
audit: {alias: Orders, loggers: {Security: {}}}
`))
	user.run(t, "go", "mod", "init", "shop")
	user.run(t, "go", "get", module+"/audit@"+version)
	user.run(t, "go", "install", ".")
	user.run(t, "go", "install", module+"/cmd/standfast@"+version)

	command := filepath.Join(bin, "standfast")
	assert.Equal(t, "standfast "+version, user.run(t, command, "version"))
	assert.NoDirExists(t, filepath.Join(cache, module+"@"+version))
	assert.NotRegexp(t, "gorm|sqlx|goose|testify|opentelemetry", user.run(t, "go", "version", "-m", filepath.Join(bin, "shop")))
	h.Engines(t, func(t *testing.T, s h.Suite) {
		service := shell{user.dir, []string{"DATABASE_URL=" + s.Start(t, testdb.Options{}).URL()}}
		assert.Equal(t, "u17", service.run(t, filepath.Join(bin, "shop")))
		assert.Contains(t, service.run(t, command, "check"), "OK: 1 of 1 alias working.")
	})
}
