package postgres

import (
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/engine"
)

// The server prefers the parameter to the argument. A pooler may not.
func TestTheSuffixGoesIntoOptionsThatHaveAName(t *testing.T) {
	var cfg pgx.ConnConfig
	cfg.RuntimeParams = map[string]string{"options": `-c application_name=a\ b\\c`}
	assert.Equal(t, map[string]string{
		"application_name": `a b\c/standfast`,
		"options":          `-c application_name=a\ b\\c -c application_name=a\ b\\c/standfast`,
	}, new(Driver).namedParams(engine.OnSide(t.Context()), &cfg))
}
