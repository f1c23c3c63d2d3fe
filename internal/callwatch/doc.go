// Package callwatch is the monitor that package efm describes: it finds stuck
// calls, probes their host, and has them aborted.
package callwatch
