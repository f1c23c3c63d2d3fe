package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/testing/sim"
)

// simulator is the path of one that has the bugs compiled in.
type simulator string

func (s simulator) build(overlay string) error {
	return goCommand("test", "-c", "-vet=off", "-overlay", overlay, "-o", string(s), "./internal/testing/sim")
}

// run returns the output. It ends at the first violation, or at the limit.
func (s simulator) run(planted string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), *limit)
	defer cancel()
	cmd := exec.CommandContext(ctx, string(s), append(args, "-test.run=^TestSimulate$", "-test.failfast")...)
	cmd.Env = append(os.Environ(), "GOMAXPROCS=1", variable+"="+planted)
	output, err := cmd.CombinedOutput()
	return string(output), err
}

var violation = regexp.MustCompile(`(?m)^seed (\d+): ([^:]+):`)

func (s simulator) hunt(b bug) (seed, rule string, _ error) {
	const endless = "1000000"
	args := []string{fmt.Sprint("-seed=", max(*firstSeed, 1)), "-runs=" + endless}
	if kept, ok := sim.Kept[b.name]; ok && *firstSeed == 0 { // the scheduler decides whether it shows
		args = []string{fmt.Sprint("-seed=", kept), "-runs=1", "-test.count=" + endless}
	}
	output, _ := s.run(b.name, args...) // it fails either way
	found := violation.FindStringSubmatchIndex(output)
	if found == nil {
		return "", "", fmt.Errorf("no violation within %v; the output ends:\n%s", *limit, output[max(0, len(output)-2000):])
	}
	seed, rule = output[found[2]:found[3]], output[found[4]:found[5]]
	// Another rule may break first, as when a reader meets a doubled write before the final check does.
	i := slices.IndexFunc(b.shows, func(r string) bool { return r == rule || strings.Contains(output, "and later: "+r+": ") })
	if i < 0 {
		return "", "", fmt.Errorf("it should show as one of %q:\n%s", b.shows, output[found[0]:])
	}
	if output, err := s.run("", "-seed="+seed, "-runs=1"); err != nil {
		return "", "", fmt.Errorf("the seed fails without the bug too: %w\n%s", err, output)
	}
	return seed, b.shows[i], nil
}
