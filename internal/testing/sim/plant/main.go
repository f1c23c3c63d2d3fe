// Plant shows that the simulator can fail. It plants bugs in the library, one at a time, and the simulator
// must catch each within a minute on one core. Run it with "make sim-bugs".
//
// No file of the library is changed: the bugs are compiled in through an overlay, each behind a switch.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/testing/sim"
)

var (
	only      = flag.String("only", "", "plant only the bugs whose name contains this `text`")
	firstSeed = flag.Uint64("seed", 0, "the seed of each hunt's first run (default: 1, or the bug's kept seed again and again)")
	limit     = flag.Duration("limit", time.Minute, "the time for each hunt")
)

func main() {
	flag.Parse()
	if err := huntAll(slices.DeleteFunc(bugs, func(b bug) bool { return !strings.Contains(b.name, *only) })); err != nil {
		fmt.Fprintln(os.Stderr, "plant:", err)
		os.Exit(1)
	}
}

func huntAll(bugs []bug) error {
	if len(bugs) == 0 {
		return errors.New("no bug has that name")
	}
	dir, err := os.MkdirTemp("", "standfast-plant-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	s := simulator(filepath.Join(dir, "sim"))
	if err := s.build(dir, bugs); err != nil {
		return err
	}
	var errs []error
	for _, b := range bugs {
		began := time.Now()
		seed, rule, err := s.hunt(b)
		if err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", b.name, err))
			fmt.Printf("%-54s MISSED\n", b.name)
		} else {
			fmt.Printf("%-54s %4.1fs  seed %-4s %s\n", b.name, time.Since(began).Seconds(), seed, rule)
		}
	}
	return errors.Join(errs...)
}

// simulator is the path of one that has the bugs compiled in.
type simulator string

func (s simulator) build(dir string, bugs []bug) error {
	root, err := os.Getwd()
	if err != nil {
		return err
	}
	files, err := patch(root, bugs)
	if err != nil {
		return err
	}
	overlay, err := writeOverlay(dir, files)
	if err != nil {
		return err
	}
	cmd := exec.Command("go", "test", "-c", "-vet=off", "-overlay", overlay, "-o", string(s), "./internal/testing/sim")
	cmd.Stderr = os.Stderr
	return cmd.Run()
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

// hunt returns the seed that shows the bug, and the rule that it breaks. That seed must pass without the bug.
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
	if !slices.Contains(b.shows, rule) {
		return "", "", fmt.Errorf("it should show as one of %q:\n%s", b.shows, output[found[0]:])
	}
	if output, err := s.run("", "-seed="+seed, "-runs=1"); err != nil {
		return "", "", fmt.Errorf("the seed fails without the bug too: %w\n%s", err, output)
	}
	return seed, rule, nil
}
