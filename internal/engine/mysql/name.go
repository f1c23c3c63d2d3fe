package mysql

import (
	"context"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/engine"
)

// namePrefix starts the connection attribute under which MySQL's tools look for a session's name.
const namePrefix = "program_name:"

// namedAttributes adds the session's name to the driver's list of connection attributes.
func (d *Driver) namedAttributes(ctx context.Context, attributes string) string {
	list := strings.FieldsFunc(attributes, func(r rune) bool { return r == ',' })
	at := slices.IndexFunc(list, func(attribute string) bool { return strings.HasPrefix(attribute, namePrefix) })
	if at < 0 {
		at, list = len(list), append(list, namePrefix+engine.ProgramName())
	}
	namesMonitors := slices.Contains(strings.Split(d.settings.MonitorOption("connectionAttributes"), ","), list[at])
	if engine.IsOnSide(ctx) && !namesMonitors {
		list[at] = namePrefix + engine.SideName(strings.TrimPrefix(list[at], namePrefix))
	}
	return strings.Join(list, ",")
}
