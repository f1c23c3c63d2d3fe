package efm_test

import (
	"fmt"
	"time"

	"github.com/standfast-db/standfast/efm"
)

// Three settings decide how long a call waits on a dead host.
func ExampleConfig() {
	for _, cfg := range []efm.Config{{}, {DetectionTime: 2 * time.Second, Interval: time.Second}} {
		cfg = cfg.WithDefaults()
		fmt.Println("aborted after", cfg.DetectionTime+time.Duration(cfg.Count)*cfg.Interval)
	}
	// Output:
	// aborted after 45s
	// aborted after 5s
}
