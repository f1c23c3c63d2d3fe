package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
)

// What may be added between the first and the last third of a run.
const (
	spareGoroutines = 15
	spareHeap       = 1 << 20
)

// connectionLimit is what the manual allows: max_conns to each host, and two
// for the monitors.
const connectionLimit = nodes * (maxConns + 2)

// sample is what is in use after a fault, with the load running.
type sample struct {
	goroutines, connections int
	heap                    uint64 // live, less the load's own record
}

func (s sample) String() string {
	return fmt.Sprintf("%d goroutines, %.1f MiB heap, %d server connections", s.goroutines, float64(s.heap)/(1<<20), s.connections)
}

func (r *rig) sample(ctx context.Context) (sample, error) {
	connections, err := r.connections(ctx)
	runtime.GC()
	runtime.GC() // the second empties each sync.Pool
	var mem runtime.MemStats
	runtime.ReadMemStats(&mem)
	return sample{runtime.NumGoroutine(), connections, mem.HeapAlloc - r.load.Footprint()}, err
}

func (r *rig) connections(ctx context.Context) (sum int, err error) {
	for _, n := range r.cluster.Nodes {
		count, err := n.Connections(ctx)
		if err != nil {
			return 0, err
		}
		sum += count
	}
	return sum, nil
}

// floors returns the lowest figures in the first and in the last third. The
// load lifts single samples, and only a leak lifts them all. The first eighth is left
// out as a warm-up: buffers, and the runtime's own records of a flood's goroutines, stay for good.
func floors(samples []sample) (first, last sample) {
	samples = samples[len(samples)/8:]
	if len(samples) == 0 {
		return first, last
	}
	floor := func(part []sample) sample {
		low := part[0]
		for _, s := range part {
			low = sample{min(low.goroutines, s.goroutines), min(low.connections, s.connections), min(low.heap, s.heap)}
		}
		return low
	}
	third := (len(samples) + 2) / 3
	return floor(samples[:third]), floor(samples[len(samples)-third:])
}

func flat(first, last sample) error {
	var errs []error
	// The MySQL driver has a goroutine for each connection.
	if last.goroutines > first.goroutines+spareGoroutines+max(0, last.connections-first.connections) {
		errs = append(errs, fmt.Errorf("goroutines have grown from %d to %d", first.goroutines, last.goroutines))
	}
	if last.heap > first.heap+spareHeap {
		errs = append(errs, fmt.Errorf("the heap has grown from %d to %d bytes", first.heap, last.heap))
	}
	if last.connections > connectionLimit {
		errs = append(errs, fmt.Errorf("server connections stay at %d, above the limit of %d", last.connections, connectionLimit))
	}
	return errors.Join(errs...)
}
