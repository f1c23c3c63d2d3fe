package status

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	_ "embed" // the page's three files
	"encoding/base64"
	"fmt"
	"html/template"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/phrase"
	"github.com/standfast-db/standfast/internal/wiring/eventjson"
	"github.com/standfast-db/standfast/pool"
)

var (
	//go:embed page.html
	markup string
	//go:embed page.css
	style string
	//go:embed page.js
	script string
)

// policy lets the page run its own style and script, fetch itself, and no more.
var policy = fmt.Sprintf("default-src 'none'; style-src %s; script-src %s; connect-src 'self'; img-src data:; base-uri 'none'",
	digest(style), digest(script))

func digest(source string) string {
	sum := sha256.Sum256([]byte(source))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

var layout = template.Must(template.New("page").Funcs(template.FuncMap{
	"style":          func() template.CSS { return template.CSS(style) },
	"script":         func() template.JS { return template.JS(script) },
	"hostTone":       hostTone,
	"eventTone":      eventTone,
	"recoveries":     recoveries,
	"formatDuration": formatDuration,
}).Parse(markup))

// page is a report, arranged for reading.
type page struct {
	report
	Summary summary
	Groups  []group
	Latest  []eventjson.Event // the newest first
	// Oldest are the first of Holders, and Younger counts the rest.
	Oldest  []holder
	Younger int
}

// maxHolders bounds the table of holders. The JSON has them all.
const maxHolders = 50

// group is a pool with the aliases that lead to it.
type group struct {
	pool.PoolStats
	Aliases []pool.AliasStats
	// Tone is that of its worst finding, so that the worst are at the top of the page.
	Tone tone
}

func render(r report) ([]byte, error) {
	found := findings(r)
	p := page{Summary: summarize(r, found)}
	p.report = withCausesOnce(r, p.Summary.First)
	p.Latest = slices.Clone(p.Events)
	slices.Reverse(p.Latest)
	p.Oldest = r.Holders[:min(len(r.Holders), maxHolders)]
	p.Younger = len(r.Holders) - len(p.Oldest)
	aliases, tones := map[string][]pool.AliasStats{}, map[string]tone{}
	for _, a := range p.Aliases {
		aliases[a.Pool] = append(aliases[a.Pool], a)
	}
	for _, f := range found {
		tones[f.Pool] = max(tones[f.Pool], f.Tone)
	}
	for _, stats := range p.Pools {
		p.Groups = append(p.Groups, group{stats, aliases[stats.Name], tones[stats.Name]})
	}
	slices.SortStableFunc(p.Groups, func(a, b group) int { return cmp.Compare(b.Tone, a.Tone) })
	var out bytes.Buffer
	err := layout.Execute(&out, p)
	return out.Bytes(), err
}

// Clock gives t in UTC, with its date unless that is today.
func (r report) Clock(t time.Time) string {
	if t = t.UTC(); t.Format(time.DateOnly) == r.Time.UTC().Format(time.DateOnly) {
		return t.Format(time.TimeOnly)
	}
	return t.Format(time.DateTime)
}

// Age gives the time since t in its two largest units.
func (r report) Age(t time.Time) string {
	switch s := int64(max(r.Time.Sub(t), 0) / time.Second); {
	case s < 60:
		return fmt.Sprintf("%d s", s)
	case s < 3600:
		return fmt.Sprintf("%d min %d s", s/60, s%60)
	case s < 86400:
		return fmt.Sprintf("%d h %d min", s/3600, s%3600/60)
	default:
		return fmt.Sprintf("%d d %d h", s/86400, s%86400/3600)
	}
}

// formatDuration formats a measured time.
func formatDuration(d time.Duration) string {
	if d < time.Second {
		return fmt.Sprintf("%.1f ms", d.Seconds()*1000)
	}
	return fmt.Sprintf("%.1f s", d.Seconds())
}

// recoveries says what has been done about an alias's disconnects.
func recoveries(a pool.AliasStats) (done []string) {
	add := func(n int64, one, many, what string) {
		if n > 0 {
			done = append(done, phrase.Count(n, one, many)+" "+what)
		}
	}
	add(a.Repeated, "call", "calls", "made again")
	add(a.Replayed, "transaction", "transactions", "replayed")
	add(a.Settled, "commit", "commits", "settled")
	add(a.Unsettled, "commit", "commits", "left unknown")
	return done
}
