package sqltext

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestCopyOf(t *testing.T) {
	for query, want := range map[string]ClientCopy{
		``:                                       NoCopy,
		`COPY "a" ("b", "c") FROM STDIN`:         FromClient,
		`/* x */ copy a from /* y */ stdout csv`: FromClient,
		`select 1;; copy a from stdin`:           FromClient,
		`copy (select * from stdin) to stdout`:   ToClient,
		`copy (select * from stdin) to '/f'`:     NoCopy,
		`copy stdin from 'stdin'`:                NoCopy,
		`select 'copy a from stdin'`:             NoCopy,
		`copy a to '/f'; select copy from stdin`: NoCopy,
	} {
		assert.Equal(t, want, CopyOf(query), query)
	}
}
