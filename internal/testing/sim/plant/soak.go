package main

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
)

// soakHunt says where the soak must catch a bug.
type soakHunt struct {
	// fault is a part of the names of the faults to use.
	fault   string
	count   int
	engines []string
}

// soak is the path of one that has the bugs compiled in.
type soak string

func (s soak) build(overlay string) error {
	return goCommand("build", "-C", "integration", "-overlay", overlay, "-o", string(s), "./soak")
}

// run returns the output. The soak bounds its own time, and must be left to stop its servers.
func (s soak) run(planted string, args ...string) (string, error) {
	cmd := exec.Command(string(s), args...)
	cmd.Env = append(os.Environ(), variable+"="+planted)
	output, err := cmd.CombinedOutput()
	return string(output), err
}

func (s soak) hunt(b bug) (seed, rule string, _ error) {
	seed = fmt.Sprint(max(*firstSeed, 1))
	var caught []string
	for _, engine := range b.soak.engines {
		args := []string{"-engine=" + engine, "-seed=" + seed, "-only=" + b.soak.fault, fmt.Sprint("-faults=", b.soak.count)}
		output, err := s.run(b.name, args...)
		i := slices.IndexFunc(b.shows, func(rule string) bool { return strings.Contains(output, rule+": ") })
		if err == nil || i < 0 {
			return "", "", fmt.Errorf("on %s it should show as one of %q:\n%s", engine, b.shows, output)
		}
		if output, err := s.run("", args...); err != nil {
			return "", "", fmt.Errorf("on %s the seed fails without the bug too: %w\n%s", engine, err, output)
		}
		caught = append(caught, engine+": "+b.shows[i])
	}
	return seed, strings.Join(caught, "; "), nil
}
