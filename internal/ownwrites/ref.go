package ownwrites

import (
	"context"
	"iter"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
	"github.com/standfast-db/standfast/internal/ownwrites/position"
)

// Registry has the pools that are in force. Its values must be comparable.
type Registry interface {
	// Cluster returns nil if no pool has that name.
	Cluster(name string) *Cluster
	Clusters() iter.Seq[*Cluster]
}

// Ref stands for a pool alias through any reloads. It implements [bookmark.Pool].
type Ref struct {
	registry Registry
	name     string
	tag      uint32
}

// NewRef returns that of the pool with the given name. Bookmarks know the pool by its database
// and by foldedName, which is the same however the name is spelled.
func NewRef(registry Registry, name, foldedName string, source *dsn.Source) Ref {
	return Ref{registry, name, uint32(position.Hash(foldedName, string(source.Engine), source.Database))}
}

// cluster returns nil if a reload has removed the pool.
func (p Ref) cluster() *Cluster {
	if c := p.registry.Cluster(p.name); c != nil && c.ref == p {
		return c
	}
	return nil
}

// Tag implements [bookmark.Pool].
func (p Ref) Tag() uint32 { return p.tag }

// Epoch implements [bookmark.Pool].
func (p Ref) Epoch() uint64 {
	if c := p.cluster(); c != nil {
		return c.hosts.Epoch()
	}
	return 0
}

// Written implements [bookmark.Pool].
func (p Ref) Written(ctx context.Context, since time.Time) (position.Position, error) {
	if c := p.cluster(); c != nil {
		return c.written(ctx, since)
	}
	return position.Position{}, errNoWriter
}

// belongsElsewhere reports whether a mark is known to be about another pool of the registry.
func (p Ref) belongsElsewhere(m bookmark.Mark) bool {
	if m.Pool == p.tag {
		return false
	}
	for c := range p.registry.Clusters() {
		if c.ref.tag == m.Pool {
			return true
		}
	}
	return false
}
