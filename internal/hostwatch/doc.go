// Package hostwatch is the monitor that package topology describes: it probes a
// pool's hosts, elects the writer, and publishes views.
package hostwatch
