package engine

import (
	"cmp"
	"context"
	"os"
	"path/filepath"
	"strings"
)

const (
	// maxName is the most bytes that PostgreSQL keeps of a session's name.
	maxName = 63
	// sideSuffix ends the name of each connection that the pool opens for itself.
	sideSuffix = "/standfast"
)

type sideKey struct{}

// OnSide returns a context for a connect that the pool makes for itself, and not for the service.
func OnSide(ctx context.Context) context.Context { return context.WithValue(ctx, sideKey{}, true) }

// IsOnSide reports whether ctx has come from [OnSide].
func IsOnSide(ctx context.Context) bool { return ctx.Value(sideKey{}) != nil }

// ProgramName is the name of a session to which the user has given none.
func ProgramName() string {
	if len(os.Args) == 0 { // as in a C library
		return programName("")
	}
	return programName(os.Args[0])
}

// programName keeps only characters that need no quoting on either engine, nor in a pooler.
func programName(path string) string {
	_, file := filepath.Split(path)
	return shorten(cmp.Or(strings.TrimSuffix(file, ".exe"), "go"), func(r rune) bool {
		return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || strings.ContainsRune("._-", r)
	})
}

// SideName returns the name of the pool's own connections. given is the user's name for the
// service's, and may be empty.
func SideName(given string) string {
	// PostgreSQL writes any other byte as four, which could push the suffix out.
	printable := func(r rune) bool { return ' ' <= r && r <= '~' }
	return shorten(cmp.Or(given, ProgramName()), printable) + sideSuffix
}

// shorten puts "_" for each character that is not allowed, and leaves room for the suffix.
func shorten(name string, allowed func(rune) bool) string {
	name = strings.Map(func(r rune) rune {
		if allowed(r) {
			return r
		}
		return '_'
	}, name)
	return name[:min(len(name), maxName-len(sideSuffix))]
}
