package awsauth

import (
	"slices"

	"github.com/standfast-db/standfast/pool"
)

// none stands for a version that is not known.
var none pool.Credentials

// versions are the values of a secret that a database may have now.
type versions struct {
	current pool.Credentials
	// pending is what a rotation gives the database before it becomes current.
	pending pool.Credentials
	// former was current before, and serves on a standby that has yet to replay the change.
	former pool.Credentials
}

// learn takes in the versions that were read, and reports whether any is news.
func (v *versions) learn(current, pending pool.Credentials) (changed bool) {
	before := *v
	if current != none && current != v.current {
		*v = versions{current: current, former: v.current}
	}
	if pending != none {
		v.pending = pending
	}
	return *v != before
}

// list returns the known versions, each once, in the order in which to try them.
func (v versions) list() (all []pool.Credentials) {
	for _, version := range []pool.Credentials{v.current, v.pending, v.former} {
		if version != none && !slices.Contains(all, version) {
			all = append(all, version)
		}
	}
	return all
}

// after returns the version to try when a known one has been refused.
func (v versions) after(refused pool.Credentials) pool.Credentials {
	all := v.list()
	return all[(slices.Index(all, refused)+1)%len(all)]
}
