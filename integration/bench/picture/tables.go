package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

var engines = []string{"PostgreSQL", "MariaDB"}

// band is one figure of the picture: a column, in the rows that have a certain text.
type band struct {
	title, when  string
	column, rows string
}

var bands = []band{
	{"Calls failed", "when the primary is killed and a standby takes over; fewer is better", "Calls failed", "| Primary killed |"},
	{"Acknowledged writes lost", "when the old primary returns unfenced; fewer is better", "Writes lost", "| Old primary returns unfenced |"},
	{"Calls answered", "as a share of the capacity, when ten times that is offered; more is better", "Capacity answered", "| 10 × "},
}

type bar struct {
	engine, contender, label string
	value                    float64
}

func cells(line string) []string { return strings.Split(strings.Trim(line, "| \n"), " | ") }

// read finds the band's bars in a page of Markdown tables.
func (b band) read(page string) (bars []bar, err error) {
	var header []string
	for line := range strings.Lines(page) {
		switch {
		case !strings.HasPrefix(line, "|"):
			header = nil
		case header == nil:
			header = cells(line)
		case slices.Contains(header, b.column) && strings.Contains(line, b.rows):
			row := cells(line)
			cell := func(column string) string { return row[slices.Index(header, column)] }
			label, _, _ := strings.Cut(cell(b.column), " (") // the worst run follows the median
			value, err := strconv.ParseFloat(strings.TrimSuffix(label, "%"), 64)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", b.column, err)
			}
			bars = append(bars, bar{cell("Engine"), cell("Contender"), label, value})
		}
	}
	if bars == nil {
		return nil, fmt.Errorf("%s has no column %q with rows %q", pagePath, b.column, b.rows)
	}
	return bars, nil
}
