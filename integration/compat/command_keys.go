package compat

var (
	// stateKeys are shared by check and the first line of watch.
	stateKeys = Shape{
		"warnings":              "list",
		"pools[].name":          "string",
		"pools[].url":           "string",
		"pools[].hosts[].addr":  "string",
		"pools[].hosts[].state": "string",
		"aliases[].name":        "string",
		"aliases[].pool":        "string",
		"aliases[].state":       "string",
	}
	// CheckKeys are in every answer of check.
	CheckKeys = stateKeys.with(Shape{"ok": "bool"})
	// ReplayKeys are in every answer of audit replay.
	ReplayKeys = Shape{
		"ok": "bool", "dir": "string", "replayed": "number", "set_aside": "number", "waiting": "number", "errors": "list",
	}
)
