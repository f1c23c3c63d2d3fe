package main

import (
	"fmt"
	"html"
	"strings"
)

// The layout, in pixels. Each engine has a panel, and each figure a band across them.
const (
	margin     = 24
	panelWidth = 416
	nameWidth  = 156
	barWidth   = 148
	rowHeight  = 20
)

// The chart has a ground of its own, so it is legible even where the page's
// theme is not the browser's.
const chartStyle = `<style>
svg{--ground:#fff;--rule:#d1d9e0;--ink:#1f2328;--soft:#59636e;--ours:#0969da;--peer:#9aa4af}
@media (prefers-color-scheme:dark){svg{--ground:#0d1117;--rule:#3d444d;--ink:#f0f6fc;--soft:#a2abb5;--ours:#58a6ff;--peer:#656c76}}
text{font:12px system-ui,-apple-system,"Segoe UI",Helvetica,Arial,sans-serif;fill:var(--soft)}
.ground{fill:var(--ground);stroke:var(--rule)}line{stroke:var(--rule)}
text.title{font-size:17px}text.head{font-size:14px}text.title,text.head{font-weight:600;fill:var(--ink)}
tspan{font-size:12px;font-weight:400;fill:var(--soft)}
text.ours{font-weight:600}.ours,text.ours{fill:var(--ours)}rect.peer{fill:var(--peer)}
</style>`

type canvas struct{ strings.Builder }

func (c *canvas) text(x, y int, class, text string) {
	fmt.Fprintf(c, `<text x="%d" y="%d" class="%s">%s</text>`+"\n", x, y, class, html.EscapeString(text))
}

// draw returns the picture of the tables in page.
func draw(page string) (string, error) {
	const title = "What callers see when the database fails or crawls"
	width := 2*margin + len(engines)*panelWidth
	var c canvas
	c.text(margin, 36, "title", title)
	for i, engine := range engines {
		c.text(margin+i*panelWidth, 68, "head", engine)
	}
	y := 78
	for _, b := range bands {
		bars, err := b.read(page)
		if err != nil {
			return "", err
		}
		y = c.band(b, bars, y, width)
	}
	height := y + 6
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" role="img">
<title>%[3]s</title>
%[4]s
<rect class="ground" x="0.5" y="0.5" width="%[5]d" height="%[6]d" rx="8"/>
%[7]s</svg>
`, width, height, title, chartStyle, width-1, height-1, c.String()), nil
}

// band draws bars from top down, and returns where they end.
func (c *canvas) band(b band, bars []bar, top, width int) (bottom int) {
	longest := 1.0
	for _, bar := range bars {
		longest = max(longest, bar.value)
	}
	fmt.Fprintf(c, `<line x1="%d" x2="%d" y1="%d.5" y2="%[3]d.5"/>`+"\n", margin, width-margin, top)
	fmt.Fprintf(c, `<text x="%d" y="%d" class="head">%s<tspan dx="10">%s</tspan></text>`+"\n", margin, top+23, b.title, b.when)
	for i, engine := range engines {
		x, y := margin+i*panelWidth, top+34
		for _, bar := range bars {
			if bar.engine != engine {
				continue
			}
			class, length := "peer", int(barWidth*bar.value/longest)
			if strings.HasPrefix(bar.contender, "Standfast") {
				class = "ours"
			}
			if bar.value > 0 {
				length = max(length, 2)
			}
			c.text(x, y+11, class, bar.contender)
			fmt.Fprintf(c, `<rect class="%s" x="%d" y="%d" width="%d" height="13" rx="1"/>`+"\n", class, x+nameWidth+12, y, length)
			c.text(x+nameWidth+12+length+6, y+11, class, bar.label)
			y += rowHeight
		}
		bottom = max(bottom, y+6)
	}
	return bottom
}
