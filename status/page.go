package status

import (
	"bytes"
	"crypto/sha256"
	_ "embed" // the page's three files
	"encoding/base64"
	"fmt"
	"html/template"
	"slices"
	"time"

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
	"formatDuration": formatDuration,
}).Parse(markup))

// page is a report, arranged for reading.
type page struct {
	report
	Summary summary
	Groups  []group
	Latest  []eventjson.Event // the newest first
}

// group is a pool with the aliases that lead to it.
type group struct {
	pool.PoolStats
	Aliases []pool.AliasStats
}

// severity ranks a group, so that the worst are at the top of the page.
func (g group) severity() int {
	switch {
	case slices.ContainsFunc(g.Aliases, func(a pool.AliasStats) bool { return !isServing(a) }):
		return 2
	case slices.ContainsFunc(g.Hosts, func(h pool.HostStats) bool { return h.Problem != "" || h.Overloaded }),
		slices.ContainsFunc(g.Aliases, func(a pool.AliasStats) bool { return a.Overloaded }):
		return 1
	}
	return 0
}

func render(r report) ([]byte, error) {
	r = withCausesOnce(r)
	p := page{report: r, Summary: summarize(r), Latest: slices.Clone(r.Events)}
	slices.Reverse(p.Latest)
	aliases := map[string][]pool.AliasStats{}
	for _, a := range r.Aliases {
		aliases[a.Pool] = append(aliases[a.Pool], a)
	}
	for _, stats := range r.Pools {
		p.Groups = append(p.Groups, group{stats, aliases[stats.Name]})
	}
	slices.SortStableFunc(p.Groups, func(a, b group) int { return b.severity() - a.severity() })
	var out bytes.Buffer
	err := layout.Execute(&out, p)
	return out.Bytes(), err
}

// Clock gives t in UTC, with its date unless that is today.
func (p page) Clock(t time.Time) string {
	if t = t.UTC(); t.Format(time.DateOnly) == p.Time.UTC().Format(time.DateOnly) {
		return t.Format(time.TimeOnly)
	}
	return t.Format(time.DateTime)
}

// Age gives the time since t in its two largest units.
func (p page) Age(t time.Time) string {
	switch s := int64(max(p.Time.Sub(t), 0) / time.Second); {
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

// formatDuration formats a measured time. Zero means not measured, and shows as a
// dash.
func formatDuration(d time.Duration) string {
	switch {
	case d == 0:
		return "–"
	case d < time.Second:
		return fmt.Sprintf("%.1f ms", d.Seconds()*1000)
	}
	return fmt.Sprintf("%.1f s", d.Seconds())
}
