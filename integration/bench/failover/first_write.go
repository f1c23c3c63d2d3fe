package main

import (
	"fmt"
	"time"

	"github.com/standfast-db/standfast/integration/bench/internal/benchkit"
)

// One run's first write depends on where the promotion falls between two probes. So its
// tighter target is for the median, and only where there are enough runs.
const (
	medianRuns  = 5
	medianLimit = 30 * time.Millisecond
)

func (c cell) hasMedianTarget() bool {
	return c.contender.ours && c.fault.shape == replaced && len(c.results) >= medianRuns
}

func (c cell) missesMedian() bool {
	middle, _ := c.figures(firstWrite)
	return c.hasMedianTarget() && time.Duration(middle) > medianLimit
}

// firstWriteTable is empty if no cell has the target.
func firstWriteTable(cells []cell) string {
	var rows [][]string
	for _, c := range cells {
		if !c.hasMedianTarget() {
			continue
		}
		middle, worst := c.figures(firstWrite)
		best, met := worst, "yes"
		for _, r := range c.results {
			best = min(best, firstWrite.value(r))
		}
		if c.missesMedian() {
			met = "**no**"
		}
		rows = append(rows, []string{c.fault.title, c.engine.title, c.contender.title, firstWrite.show(middle), firstWrite.show(best), firstWrite.show(worst), met})
	}
	if len(rows) == 0 {
		return ""
	}
	head := [][]string{
		{"Fault", "Engine", "Contender", "Median", "Best", "Worst", "Met"},
		{"**Our target**", "", "", "≤ " + benchkit.ShowTime(medianLimit), "", "", ""},
	}
	return fmt.Sprintf("### The first write after a promotion\n\n%s\n", benchkit.Markdown(append(head, rows...)))
}
