package audit

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
)

// Handler returns a [slog.Handler] that logs each record at or above level as
// an entry. A nil level means [slog.LevelInfo].
//
// The message becomes the Action. The attributes "actor", "resource" and
// "outcome", outside any group, fill those fields. The level and all other
// attributes go to Details, where a repeated key becomes "key#2".
//
// [slog.Logger] discards a handler's errors, so call [Logger.Log] where the
// caller must know that the entry is stored.
func (l *Logger) Handler(level slog.Leveler) slog.Handler {
	if level == nil {
		level = slog.LevelInfo
	}
	return &handler{log: l.Log, level: level, groups: []group{{}}}
}

type handler struct {
	log    func(context.Context, Entry) error
	level  slog.Leveler
	groups []group // the open ones; the first is the top level, and has no name
}

type group struct {
	name  string
	attrs []slog.Attr
}

func (h *handler) Enabled(_ context.Context, level slog.Level) bool { return level >= h.level.Level() }

func (h *handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	groups := slices.Clone(h.groups)
	last := &groups[len(groups)-1]
	last.attrs = slices.Concat(last.attrs, attrs)
	return &handler{h.log, h.level, groups}
}

func (h *handler) WithGroup(name string) slog.Handler {
	if name == "" {
		return h
	}
	return &handler{h.log, h.level, append(slices.Clip(h.groups), group{name: name})}
}

func (h *handler) Handle(ctx context.Context, record slog.Record) error {
	attrs := slices.Collect(record.Attrs)
	for _, g := range slices.Backward(h.groups) {
		attrs = []slog.Attr{{Key: g.name, Value: slog.GroupValue(slices.Concat(g.attrs, attrs)...)}}
	}
	e := Entry{Time: record.Time, Action: record.Message, Details: map[string]any{slog.LevelKey: record.Level.String()}}
	fields := map[string]*string{"actor": &e.Actor, "resource": &e.Resource, "outcome": &e.Outcome}
	addAttrs(e.Details, fields, attrs)
	return h.log(ctx, e)
}

// addAttrs puts each attribute in the field of its name, or else in details.
func addAttrs(details map[string]any, fields map[string]*string, attrs []slog.Attr) {
	for _, attr := range attrs {
		attr.Value = attr.Value.Resolve()
		switch field, isGroup := fields[attr.Key], attr.Value.Kind() == slog.KindGroup; {
		case isGroup && attr.Key == "":
			addAttrs(details, fields, attr.Value.Group())
		case isGroup:
			inner := map[string]any{}
			if addAttrs(inner, nil, attr.Value.Group()); len(inner) > 0 {
				put(details, attr.Key, inner)
			}
		case attr.Key == "" && attr.Value.Any() == nil:
		case field != nil:
			if *field != "" {
				put(details, attr.Key, *field)
			}
			*field = attr.Value.String()
		default:
			put(details, attr.Key, encodable(attr.Value))
		}
	}
}

func put(details map[string]any, key string, value any) {
	for n, free := 2, key; ; n++ {
		if _, taken := details[free]; !taken {
			details[free] = value
			return
		}
		free = key + "#" + strconv.Itoa(n)
	}
}

// encodable turns a value that JSON cannot hold into text. Otherwise the whole
// entry would be refused, with an error that slog discards.
func encodable(v slog.Value) any {
	value := v.Any()
	if kind := v.Kind(); kind != slog.KindAny && kind != slog.KindFloat64 && kind != slog.KindTime {
		return value
	}
	if _, ok := value.(error); ok {
		return fmt.Sprint(value)
	}
	value = withMessages(value)
	if _, err := marshal(value); err != nil {
		return fmt.Sprintf("!ERROR: %v", err) // printing the value could meet a cycle
	}
	return value
}
