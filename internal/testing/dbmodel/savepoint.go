package dbmodel

import "slices"

type savepoint struct {
	name string
	// kept is how many changes came before it.
	kept int
}

// parseSavepoint is for SAVEPOINT, RELEASE and ROLLBACK TO. The last two end all later savepoints.
func parseSavepoint(_ *parser, ts tokens) *statement {
	verb, name := ts[0].value, ts[len(ts)-1].value
	st := command("SAVEPOINT", func(s scope) error {
		tx := &s.tx
		switch i := tx.findSavepoint(name); {
		case !tx.open && s.isPostgres():
			return errNoTx
		case verb == "savepoint":
			if i >= 0 && !s.isPostgres() { // PostgreSQL only hides an earlier one of that name
				tx.savepoints = slices.Delete(tx.savepoints, i, i+1)
			}
			tx.savepoints = append(tx.savepoints, savepoint{name, len(tx.changes)})
			tx.logs = tx.wrote // MySQL logs one that follows a write
		case i < 0:
			return errNoSavepoint
		case verb == "release":
			tx.savepoints = tx.savepoints[:i]
		default:
			s.undoTo(tx.savepoints[i].kept)
			tx.savepoints, tx.failed = tx.savepoints[:i+1], false
		}
		return nil
	})
	st.endsFailedTx = verb == "rollback"
	return st
}

// findSavepoint returns the place of the latest with that name, or -1.
func (tx *transaction) findSavepoint(name string) int {
	for i, s := range slices.Backward(tx.savepoints) {
		if s.name == name {
			return i
		}
	}
	return -1
}
