// Package sim is the simulator. It runs the library's real code, with the real drivers, against
// package dbmodel in a testing/synctest bubble, and breaks the cluster and the network at random.
//
// A seed fixes a run's set-up, its faults and its workload, in plan.go. Go's scheduler is not fixed, so
// a run that has failed may pass the next time. A failure therefore prints the history that shows it.
//
// Package workload makes the calls and checks what their callers are told. The checks that need to
// know the faults are here: evidence.go for the writes that must not reach a server, excuse.go for what
// the manual allows, and recovery.go for the end of a run.
//
// "make sim" runs it, and "make sim-bugs" shows that it can fail.
package sim
