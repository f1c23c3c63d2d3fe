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
	"strconv"
	"strings"
	"time"
)

const limit = time.Minute

func main() {
	only := flag.String("only", "", "plant only the bugs whose name contains this `text`")
	seed := flag.Int("seed", 1, "the seed of each hunt's first run")
	flag.Parse()
	if err := huntAll(slices.DeleteFunc(bugs, func(b bug) bool { return !strings.Contains(b.name, *only) }), *seed); err != nil {
		fmt.Fprintln(os.Stderr, "plant:", err)
		os.Exit(1)
	}
}

func huntAll(bugs []bug, firstSeed int) error {
	if len(bugs) == 0 {
		return errors.New("no bug has that name")
	}
	dir, err := os.MkdirTemp("", "standfast-plant-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	sim := simulator(filepath.Join(dir, "sim"))
	if err := sim.build(dir, bugs); err != nil {
		return err
	}
	var errs []error
	for _, b := range bugs {
		began := time.Now()
		seed, rule, err := sim.hunt(b, firstSeed)
		if err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", b.name, err))
			fmt.Printf("%-54s MISSED\n", b.name)
		} else {
			fmt.Printf("%-54s %4.1fs  seed %-4d %s\n", b.name, time.Since(began).Seconds(), seed, rule)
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
func (s simulator) run(planted string, seed, runs int) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	cmd := exec.CommandContext(ctx, string(s), "-test.run=^TestSimulate$", fmt.Sprint("-seed=", seed), fmt.Sprint("-runs=", runs))
	cmd.Env = append(os.Environ(), "GOMAXPROCS=1", variable+"="+planted)
	output, err := cmd.CombinedOutput()
	return string(output), err
}

var violation = regexp.MustCompile(`(?m)^seed (\d+): ([^:]+):`)

// hunt returns the seed that shows the bug, and the rule that it breaks. That seed must pass without the bug.
func (s simulator) hunt(b bug, firstSeed int) (seed int, rule string, _ error) {
	output, _ := s.run(b.name, firstSeed, 1e6) // it fails either way
	found := violation.FindStringSubmatch(output)
	if found == nil {
		return 0, "", fmt.Errorf("no violation within %v:\n%s", limit, output)
	}
	seed, _ = strconv.Atoi(found[1]) // they are digits
	if !slices.Contains(b.shows, found[2]) {
		return 0, "", fmt.Errorf("it should show as one of %q:\n%s", b.shows, output)
	}
	if output, err := s.run("", seed, 1); err != nil {
		return 0, "", fmt.Errorf("the seed fails without the bug too: %w\n%s", err, output)
	}
	return seed, found[2], nil
}
