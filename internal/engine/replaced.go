package engine

import "slices"

// maxReplaced bounds the former writers that are remembered for one name.
const maxReplaced = 16

// Replaced lists the writers that others have replaced under one name, the latest last.
// Its methods never change it in place, so goroutines may share it.
type Replaced []Report

// Has reports whether report is from one of them, and that still accepts writes.
func (r Replaced) Has(report Report) bool {
	return report.Writer && slices.ContainsFunc(r, report.SameServer)
}

// With returns the list with one more server. A full list drops its oldest.
func (r Replaced) With(server Report) Replaced {
	others := r.Without(server)
	return slices.Concat(others[max(0, len(others)-maxReplaced+1):], Replaced{server.WithoutGTIDs()})
}

// Without returns the list without a server.
func (r Replaced) Without(server Report) Replaced {
	return slices.DeleteFunc(slices.Clone(r), server.SameServer)
}

// Latest returns the one that was replaced last, or the zero Report.
func (r Replaced) Latest() Report {
	if len(r) == 0 {
		return Report{}
	}
	return r[len(r)-1]
}
