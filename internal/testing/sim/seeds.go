package sim

// Kept has a seed for each bug that the simulator has found in the library. "make quick" runs them all.
// "make sim-bugs" puts each bug back, and fails if its seed no longer shows it, as after a change to the
// plan or the workload. Hunt for another then, with ARGS="-only NAME -seed 1 -limit 20m".
var Kept = map[string]uint64{
	"a bar on a former writer that has lagged as a standby": 67,
	"a bar on that one after its predecessor's restart":     578,
	"a commit whose marker was refused":                     4998,
	"no settling on a server that returns full":             109874,
	"no settling after a failed connect":                    15546363,
	"a new connection lent after its server died":           797461,
	"an unchecked read of an alias with no mode":            1611,
	"a write to a restarted primary during an election":     400896,
}
