package alias

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"sync"
	"unicode/utf8"

	"go.yaml.in/yaml/v4"
	"golang.org/x/text/encoding/unicode"
)

// maxExpandedSize bounds the size of a document with its YAML anchors expanded,
// counted as about one per byte of a key or value.
const maxExpandedSize = 4 * maxSize

// document returns the top node of data, or reports why there is none.
func (r *report) document(data []byte) *yaml.Node {
	if len(data) > maxSize {
		r.add("", "the configuration is larger than the limit of 1 MiB")
		return nil
	}
	data = toUTF8(data)
	if at, bad := firstNonText(data); bad {
		r.addAt(at, "", "this is not UTF-8 or UTF-16 text; save the file as UTF-8")
		return nil
	}
	if at := oddIndent().FindIndex(data); at != nil {
		line := 1 + bytes.Count(data[:at[0]], []byte("\n"))
		r.addAt(position{line, 1}, "", "the line is indented with a no-break space or the like, as in text copied from a web page; replace each in the file with a plain space")
		return nil
	}
	if jsonStart.Match(data) {
		data = joinSurrogates(data)
	}
	var root *yaml.Node
	for stream := yaml.NewDecoder(bytes.NewReader(data)); ; {
		var doc yaml.Node
		if err := stream.Decode(&doc); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			r.syntax(err, data)
			return nil
		}
		switch {
		case len(doc.Content) == 0 || isNull(doc.Content[0]):
		case root != nil:
			r.addAt(positionOf(doc.Content[0]), "", `a second document starts here; remove the "---" and join the two`)
			return nil
		default:
			root = doc.Content[0]
		}
	}
	switch {
	case root == nil:
		r.add("", "the configuration is empty; it needs pools and aliases")
	case expandedSize(root, map[*yaml.Node]int{}) > maxExpandedSize:
		r.add("", "the YAML anchors contain themselves, or expand to more than 4 MiB; use fewer of them")
	default:
		return root
	}
	return nil
}

// toUTF8 decodes UTF-16 and drops a byte-order mark. Without a mark UTF-16
// shows by a zero byte, as a configuration starts with an ASCII character.
func toUTF8(data []byte) []byte {
	if len(data) >= 2 && len(data)%2 == 0 {
		little := data[0] == 0xFF && data[1] == 0xFE || data[0] != 0 && data[1] == 0
		big := data[0] == 0xFE && data[1] == 0xFF || data[0] == 0 && data[1] != 0
		if little || big {
			if text, err := unicode.UTF16(unicode.Endianness(little), unicode.UseBOM).NewDecoder().Bytes(data); err == nil {
				data = text
			}
		}
	}
	return bytes.TrimLeft(data, "\uFEFF")
}

// oddIndent matches a key or an item after a space that YAML takes for part of its text.
var oddIndent = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`(?m)^ *[^\P{Zs} ]\p{Zs}*(-|[^\s\p{Zs}#:]+:)`)
})

var jsonStart = regexp.MustCompile(`^\s*(---\s*)?\{`)

var jsonEscape = regexp.MustCompile(`(?i)\\\\|\\ud[89ab]..\\ud[c-f]..`)

// joinSurrogates rewrites JSON's two-part escapes, which YAML lacks, as one.
func joinSurrogates(data []byte) []byte {
	return jsonEscape.ReplaceAllFunc(data, func(escape []byte) []byte {
		var char string
		if err := json.Unmarshal(fmt.Appendf(nil, `"%s"`, escape), &char); err != nil || char == `\` {
			return escape
		}
		return fmt.Appendf(nil, `\U%08X`, []rune(char)[0])
	})
}

func firstNonText(data []byte) (position, bool) {
	at := position{1, 1}
	for len(data) > 0 {
		char, size := utf8.DecodeRune(data)
		switch {
		case char == 0 || char == utf8.RuneError && size == 1:
			return at, true
		case char == '\n':
			at = position{at.line + 1, 1}
		default:
			at.column++
		}
		data = data[size:]
	}
	return at, false
}

var slashComment = regexp.MustCompile(`(?m)^[ \t]*//`)

// syntax reports an error of the YAML parser, without any of the file's text.
func (r *report) syntax(err error, data []byte) {
	load, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		r.add("", "not valid YAML or JSON")
		return
	}
	at, above, line := position{load.Mark.Line, load.Mark.Column}, "", ""
	if lines := strings.Split(string(data), "\n"); at.line >= 1 && at.line <= len(lines) {
		above, line = lines[max(at.line-2, 0)], lines[at.line-1]
	}
	cause, hint := load.Message, "check the indentation, brackets and quotes here and just above"
	switch {
	case strings.Contains(cause, "unknown anchor"):
		cause, hint = "unknown anchor", `put a value that starts with "*" in quotes`
	case slashComment.Match(data):
		hint = "start a comment with #, not //"
	case strings.HasPrefix(strings.TrimLeft(line, " "), "\t") && !jsonStart.Match(data):
		hint = "indent with spaces, not tabs"
	case strings.HasPrefix(line, "```"):
		hint = "remove the Markdown fence"
	case strings.Contains(above+line, "\u00A0"):
		hint = "replace the no-break space, on this line or the one above, with a plain space"
	case strings.Contains(line, "${"):
		hint = "inside {...} or [...], put a value with ${VAR} in quotes"
	case strings.Contains(cause, "escape") || strings.Contains(cause, "hexdecimal"):
		hint = `inside double quotes, write a backslash as \\`
	}
	r.addAt(at, "", "not valid YAML or JSON: %s; %s", cause, hint)
}

// expandedSize returns the size of n with its anchors expanded, or some number
// above maxExpandedSize. It visits each node once.
func expandedSize(n *yaml.Node, known map[*yaml.Node]int) int {
	n = target(n)
	if weight, ok := known[n]; ok {
		return weight
	}
	known[n] = maxExpandedSize + 1 // what a node that contains itself will find
	weight := 1 + len(n.Value)
	for _, child := range n.Content {
		weight = min(weight+expandedSize(child, known), maxExpandedSize+1)
	}
	known[n] = weight
	return weight
}

func target(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

func positionOf(n *yaml.Node) position { return position{n.Line, n.Column} }
