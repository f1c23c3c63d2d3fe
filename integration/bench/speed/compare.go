package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"runtime/pprof"
	"strconv"
	"time"

	"github.com/standfast-db/standfast/integration/bench/internal/benchkit"
)

// side is a load: so many callers, each making one call after another.
type side struct {
	callers int
	call    func(context.Context) error
}

// noTarget stands for the target of a ratio that has none.
const noTarget = 0.0

// compare prints one row. target is the least ratio that is good enough.
func compare(ctx context.Context, work, against string, target float64, ours, theirs side) error {
	rates, err := race(ctx, *rounds, ours, theirs)
	if err == nil {
		ratioRow(work, against, target, rates[0], rates[1])
	}
	return err
}

// race runs the sides in turn, and returns each one's rate in each round. In a CPU
// profile, the tag "side" has the index of the side that was running.
func race(ctx context.Context, rounds int, sides ...side) (rates [][]float64, err error) {
	length := *duration
	for _, s := range sides {
		// Long enough for each of many callers to make several calls.
		length = max(length, time.Duration(s.callers)*100*time.Microsecond)
	}
	const warmUp = 2 // rounds
	rates = make([][]float64, len(sides))
	for round := range warmUp + rounds {
		// In a random order, as a side may leave the server with work that slows the next.
		for _, i := range rand.Perm(len(sides)) {
			var rate float64
			pprof.Do(ctx, pprof.Labels("side", strconv.Itoa(i)), func(ctx context.Context) {
				rate, err = benchkit.Rate(ctx, sides[i].callers, length, sides[i].call)
			})
			if err != nil {
				return nil, err
			}
			if round >= warmUp {
				rates[i] = append(rates[i], rate)
			}
		}
	}
	return rates, nil
}

// ratioRow prints the row for two sides of one race.
func ratioRow(work, against string, target float64, ours, theirs []float64) {
	ratios := make([]float64, len(ours))
	for round := range ratios {
		ratios[round] = ours[round] / theirs[round]
	}
	ratio := benchkit.Quantile(ratios, 0.5)
	median := func(rates []float64) string { return fmt.Sprintf("%.0f/s", benchkit.Quantile(rates, 0.5)) }
	result := fmt.Sprintf("%.2f× (%.2f–%.2f)", ratio, benchkit.Quantile(ratios, 0.25), benchkit.Quantile(ratios, 0.75))
	if target == noTarget {
		printRow(work, against, median(ours), median(theirs), result, "no target")
		return
	}
	row(work, against, median(ours), median(theirs), result, fmt.Sprintf("≥ %g×", target), ratio >= target)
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
