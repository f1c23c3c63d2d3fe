package alias

import (
	"reflect"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/standfast-db/standfast/internal/config/configkey"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/phrase"
)

// decoder fills the settings structs from YAML nodes. Unlike the YAML
// library's own, it goes on after a mistake and keeps each setting's place.
type decoder struct{ report }

func (d *decoder) decode(p path, n *yaml.Node, v reflect.Value) {
	if n.Kind != yaml.MappingNode {
		d.positions[p] = positionOf(n) // a section is better known by its key
	}
	switch n = longhand(target(n), v.Type()); {
	case isNull(n):
	case v.Kind() == reflect.Struct:
		d.section(p, n, v)
	case v.Kind() == reflect.Map:
		v.Set(reflect.MakeMap(v.Type()))
		for _, e := range d.entries(p, n) {
			item := reflect.New(v.Type().Elem()).Elem()
			d.positions[p.to(e.key)] = e.position
			d.decode(p.to(e.key), e.value, item)
			v.SetMapIndex(reflect.ValueOf(e.key).Convert(v.Type().Key()), item)
		}
	case v.Kind() == reflect.Slice:
		if n.Kind != yaml.SequenceNode {
			d.add(p, "needs a list; write it as [a, b]")
			return
		}
		for i, item := range n.Content {
			v.Set(reflect.Append(v, reflect.Zero(v.Type().Elem())))
			d.decode(p.to(strconv.Itoa(i)), item, v.Index(i))
		}
	default:
		d.scalar(p, n, v)
	}
}

// longhand rewrites "failover: false" and "loggers: [Security]" as the sections
// that they stand for, and returns any other node as it is.
func longhand(n *yaml.Node, t reflect.Type) *yaml.Node {
	section := &yaml.Node{Kind: yaml.MappingNode, Line: n.Line, Column: n.Column}
	switch {
	case n.Kind == yaml.ScalarNode && !isNull(n) && hasSwitch(t):
		section.Content = []*yaml.Node{{Kind: yaml.ScalarNode, Value: "enabled", Line: n.Line, Column: n.Column}, n}
	case n.Kind == yaml.SequenceNode && t == loggersType:
		for _, name := range n.Content {
			if target(name).Kind == yaml.MappingNode { // "- Security: {max_retries: 1}"
				section.Content = append(section.Content, target(name).Content...)
			} else {
				section.Content = append(section.Content, name, &yaml.Node{Kind: yaml.MappingNode})
			}
		}
	default:
		return n
	}
	return section
}

var loggersType = reflect.TypeFor[map[string]Logger]()

// hasSwitch reports whether t is a section with the key enabled.
func hasSwitch(t reflect.Type) bool {
	return t.Kind() == reflect.Struct && slices.Contains(configkey.Of(t).Keys, "enabled")
}

func (d *decoder) section(p path, n *yaml.Node, v reflect.Value) {
	s := configkey.Of(v.Type())
	monitoring, _ := reflect.TypeAssert[*Monitoring](v.Addr())
	for _, e := range d.entries(p, n) {
		key := fold(e.key)
		index, known := s.Index[key]
		switch {
		case monitoring != nil && (!known || key == "options"):
			d.option(p.to(e.key), e, monitoring)
		case known:
			d.positions[p.to(key)] = e.position
			d.decode(p.to(key), e.value, v.Field(index))
		case p == "" && (strings.HasPrefix(key, "x-") || key == "$schema"):
		case isNull(e.value) && n.Style&yaml.FlowStyle != 0:
			// This may be the rest of a password, so it is not shown.
			d.addAt(e.position, p, "an unknown key with no value; inside {...}, put a value with a comma in quotes, and a space after each colon")
		default:
			d.addAt(e.position, p.to(e.key), "unknown key; %s", d.hint(key, s.Keys))
		}
	}
}

// option reads a key under monitoring that is meant for the driver.
func (d *decoder) option(p path, e entry, m *Monitoring) {
	d.positions[p] = e.position
	if near, ok := phrase.Closest(e.key, []string{"connect_timeout"}); ok {
		d.add(p, "unknown key; did you mean %q?", near)
		return
	}
	n := target(e.value)
	if isNull(n) {
		d.addAt(e.position, p.parent(), `a driver option has no value; write "" for an empty one, and put one with punctuation in quotes`)
		return
	}
	text := n.Value
	if !dsn.Secret(e.key) {
		text = strings.TrimSpace(text)
	}
	if text, ok := d.text(p, n, text, concat); ok {
		if m.Options == nil {
			m.Options = map[string]string{}
		}
		m.Options[e.key] = text
	}
}

func (d *decoder) scalar(p path, n *yaml.Node, v reflect.Value) {
	join := concat
	if v.Kind() == reflect.String && p == p.parent().to("url") {
		join = dsn.Join
	}
	text, ok := d.text(p, n, strings.TrimSpace(n.Value), join)
	if !ok {
		return
	}
	if err := setScalar(v, spellOut(p.last(), text)); err != nil {
		d.add(p, "%v", err)
		return
	}
	d.checkValue(p, v)
	d.noteZero(p, v)
}

// text expands the text of n, which must be a single value.
func (d *decoder) text(p path, n *yaml.Node, text string, join func([]dsn.Piece) (string, error)) (string, bool) {
	if n.Kind != yaml.ScalarNode {
		d.add(p, "needs a single value, not a list or a section; put text with brackets or a colon in quotes")
		return "", false
	}
	if tag := n.ShortTag(); !strings.HasPrefix(tag, "!!") || tag == "!!binary" {
		d.add(p, `YAML tags are not supported; put a value that starts with "!" in quotes`)
		return "", false
	}
	pieces, err := expand(text)
	if err == nil {
		text, err = join(pieces)
	}
	if err != nil {
		d.add(p, "%v", err)
	}
	return text, err == nil
}

// entry is a key of a YAML mapping, with its value.
type entry struct {
	position
	key   string
	value *yaml.Node
}

// entries lists a mapping's own keys, then those that it merges in with "<<".
func (d *decoder) entries(p path, n *yaml.Node) []entry {
	if n.Kind != yaml.MappingNode {
		d.add(p, `needs keys below it, each written as "key: value"`)
		return nil
	}
	var list []entry
	var merged []*yaml.Node
	seen := map[string]entry{}
	for i := 0; i+1 < len(n.Content); i += 2 {
		key := target(n.Content[i])
		e := entry{positionOf(n.Content[i]), strings.TrimSpace(key.Value), n.Content[i+1]}
		first, twice := seen[fold(e.key)]
		switch {
		case key.Kind != yaml.ScalarNode:
			d.addAt(e.position, p, "a key must be plain text; put it in quotes")
		case e.key == "<<" && target(e.value).Kind == yaml.SequenceNode:
			merged = append(merged, target(e.value).Content...)
		case e.key == "<<":
			merged = append(merged, e.value)
		case twice && first.key == e.key:
			d.addAt(e.position, p.to(e.key), "given twice, first on line %d; remove or rename one", first.line)
		case twice:
			d.addAt(e.position, p.to(e.key), "given twice, as %s on line %d, and letter case does not count; remove or rename one", quote(first.key), first.line)
		default:
			list, seen[fold(e.key)] = append(list, e), e
		}
	}
	for _, other := range merged {
		for _, e := range d.entries(p, target(other)) {
			if _, overridden := seen[fold(e.key)]; !overridden {
				list, seen[fold(e.key)] = append(list, e), e
			}
		}
	}
	return list
}
