// Plant shows that the simulator can fail. It plants bugs in the library, one at a time, and the simulator
// must catch each within a minute on one core. Run it with "make sim-bugs". With ARGS=-soak the soak must
// catch some of them, on real servers.
//
// No file of the library is changed: the bugs are compiled in through an overlay, each behind a switch.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

var (
	only      = flag.String("only", "", "plant only the bugs whose name contains this `text`")
	firstSeed = flag.Uint64("seed", 0, "the seed of each hunt's first run (default: 1, or the bug's kept seed again and again)")
	limit     = flag.Duration("limit", time.Minute, "the time for each hunt of the simulator")
	inSoak    = flag.Bool("soak", false, "hunt with the soak, for the bugs that it has a fault for")
)

func main() {
	flag.Parse()
	unwanted := func(b bug) bool { return !strings.Contains(b.name, *only) || *inSoak && b.soak.fault == "" }
	if err := huntAll(slices.DeleteFunc(bugs, unwanted)); err != nil {
		fmt.Fprintln(os.Stderr, "plant:", err)
		os.Exit(1)
	}
}

// hunter is a program that must catch the bugs.
type hunter interface {
	// build compiles it with the bugs of an overlay.
	build(overlay string) error
	// hunt returns the seed that shows the bug, and the rule that it breaks. That seed must pass without the bug.
	hunt(bug) (seed, rule string, _ error)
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
	var h hunter = simulator(filepath.Join(dir, "sim"))
	if *inSoak {
		h = soak(filepath.Join(dir, "soak"))
	}
	if err := buildWith(h, dir, bugs); err != nil {
		return err
	}
	var errs []error
	for _, b := range bugs {
		began := time.Now()
		seed, rule, err := h.hunt(b)
		if err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", b.name, err))
			fmt.Printf("%-54s MISSED\n", b.name)
		} else {
			fmt.Printf("%-54s %4.1fs  seed %-4s %s\n", b.name, time.Since(began).Seconds(), seed, rule)
		}
	}
	return errors.Join(errs...)
}

func buildWith(h hunter, dir string, bugs []bug) error {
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
	return h.build(overlay)
}

func goCommand(args ...string) error {
	cmd := exec.Command("go", args...)
	cmd.Stderr = os.Stderr
	return cmd.Run()
}
