package main

import (
	"context"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/integration/bench/internal/benchkit"
)

// side is a load: so many callers, each making one call after another.
type side struct {
	callers int
	call    func(context.Context) error
}

// compare prints one row. target is the least ratio that is good enough.
func compare(ctx context.Context, work, against string, target float64, ours, theirs side) error {
	sides := [2]side{ours, theirs}
	// Long enough for each of many callers to make several calls.
	length := max(*duration, time.Duration(max(ours.callers, theirs.callers))*100*time.Microsecond)
	var rates [2][]float64
	var ratios []float64
	for round := -2; round < *rounds; round++ { // two rounds warm up
		var rate [2]float64
		for _, i := range []int{round & 1, 1 - round&1} {
			var err error
			if rate[i], err = benchkit.Rate(ctx, sides[i].callers, length, sides[i].call); err != nil {
				return err
			}
		}
		if round >= 0 {
			rates[0], rates[1], ratios = append(rates[0], rate[0]), append(rates[1], rate[1]), append(ratios, rate[0]/rate[1])
		}
	}
	ratio := benchkit.Quantile(ratios, 0.5)
	row(work, against, fmt.Sprintf("%.0f/s", benchkit.Quantile(rates[0], 0.5)), fmt.Sprintf("%.0f/s", benchkit.Quantile(rates[1], 0.5)),
		fmt.Sprintf("%.2f× (%.2f–%.2f)", ratio, benchkit.Quantile(ratios, 0.25), benchkit.Quantile(ratios, 0.75)), fmt.Sprintf("≥ %g×", target), ratio >= target)
	return nil
}

func row(work, against, ours, theirs, result, target string, met bool) {
	verdict := "met"
	if !met {
		verdict = "**missed**"
	}
	printRow(work, against, ours, theirs, result, target+": "+verdict)
}

func printRow(work, against, ours, theirs, result, target string) {
	fmt.Printf("| %s | %s | %s | %s | %s | %s |\n", work, against, ours, theirs, result, target)
}

func await(ctx context.Context, holds func() bool) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for !holds() && ctx.Err() == nil {
		time.Sleep(5 * time.Millisecond)
	}
	return ctx.Err()
}
