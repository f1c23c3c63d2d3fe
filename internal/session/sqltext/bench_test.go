package sqltext

import (
	"fmt"
	"strings"
	"testing"

	"github.com/standfast-db/standfast/internal/dsn"
)

func BenchmarkPointRead(b *testing.B) {
	for b.Loop() {
		read(dsn.Postgres, "select id, name, created_at from customers where id = $1")
	}
}

// BenchmarkLongText has texts that would make a careless reader look ahead again and again.
// Reading is linear if each has the same MB/s at both sizes.
func BenchmarkLongText(b *testing.B) {
	for _, shape := range []struct {
		name             string
		engine           dsn.Engine
		start, part, end string
	}{
		{"literal", dsn.Postgres, "select '", "look into -- it ", "'"},
		{"bulk insert", dsn.MySQL, "insert into t values ", `(1, 'a@b.example', 'it\'s going into #general'), `, "(1, '', '')"},
		{"backslashes", dsn.MySQL, "select '", `\\\'`, "'"},
		{"nested calls", dsn.Postgres, "select ", "set_config(", ""},
		{"nested comments", dsn.Postgres, "with ", "(/*", ""},
		{"dollars", dsn.Postgres, "select $aaaaaaab$", "$aaaaaaaa", ""},
		{"statements", dsn.MySQL, "", "set statement a = 1 for select 1;", ""},
	} {
		for _, megabytes := range []int{1, 10} {
			query := shape.start + strings.Repeat(shape.part, megabytes<<20/len(shape.part)) + shape.end
			b.Run(fmt.Sprintf("%s/%dMB", shape.name, megabytes), func(b *testing.B) {
				b.SetBytes(int64(len(query)))
				b.ReportAllocs()
				for b.Loop() {
					Of(shape.engine, query)
				}
			})
		}
	}
}
