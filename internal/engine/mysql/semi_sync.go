package mysql

import "strings"

// SemiSync is the state of semi-synchronous replication on a writer.
type SemiSync struct {
	On         bool // commits wait for a replica
	Waiting    bool // one waits now
	HasReplica bool
}

// SemiSyncOf reads rows that start with the name and the value of a status variable.
func SemiSyncOf(rows [][]string) (s SemiSync) {
	for _, row := range rows {
		// Newer releases of MySQL say source for master.
		switch strings.Replace(strings.ToLower(row[0]), "source", "master", 1) {
		case "rpl_semi_sync_master_status":
			s.On = row[1] == "ON"
		case "rpl_semi_sync_master_wait_sessions":
			s.Waiting = row[1] != "0"
		case "rpl_semi_sync_master_clients":
			s.HasReplica = row[1] != "0"
		}
	}
	return s
}

// LacksReplica reports whether a commit would wait for a replica, and none is connected.
func (s SemiSync) LacksReplica() bool { return s.On && !s.HasReplica }
