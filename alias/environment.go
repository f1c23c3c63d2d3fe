package alias

import (
	"maps"

	"github.com/standfast-db/standfast/internal/config/configkey"
	"github.com/standfast-db/standfast/internal/config/urlopt"
	"github.com/standfast-db/standfast/internal/dsn"
)

// inherit fills in from libpq's service and variables what neither the pool nor its
// URL gives. source is that URL with its options translated, and may get more of them.
func (r *report) inherit(at path, pool *Pool, source *dsn.Source, origin dsn.Origin) {
	env := urlopt.Inherit(*source, origin)
	maps.Copy(source.Options, env.Driver)
	for _, group := range env.Settings {
		if !configkey.Field(pool, group[0].Key).IsZero() {
			continue
		}
		for _, s := range group {
			if err := r.applySetting(at, pool, s); err != nil {
				r.warn(at, "%s is ignored: %v", s.Option, err)
			}
		}
	}
	for _, warning := range env.Warnings {
		r.warn(at, "%s", warning)
	}
}
