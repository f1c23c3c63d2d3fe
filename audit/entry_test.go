package audit

import (
	"encoding/json"
	"errors"
	"log/slog"
	"math"
	"math/big"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/google/uuid"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/standfast-db/standfast/internal/testing/seed"
)

var anyText = rapid.Custom(func(t *rapid.T) string {
	pieces := rapid.SampledFrom([]string{"\x00", "\xff", "\xef", "\xbf", "\xbd", escapeMark, "0", "F", "f", "😀", `\`, `"`, "\n", `\u0000`, "\x01"})
	return strings.Join(rapid.SliceOf(pieces).Draw(t, "pieces"), "")
})

func TestEscapeIsReversible(t *testing.T) {
	seed.Fix(t)
	rapid.Check(t, func(t *rapid.T) {
		text := anyText.Draw(t, "text")
		stored := escape(text)
		require.True(t, utf8.ValidString(stored))
		require.NotContains(t, stored, "\x00")
		require.Equal(t, text, Unescape(stored))
	})
	require.Equal(t, "C:\\x00 \uFFFD 😀", escape("C:\\x00 \uFFFD 😀"))
	require.Equal(t, "a\uFFFD00\uFFFDFF\uFFFDEF\uFFFDBF\uFFFDBD1A", escape("a\x00\xff\uFFFD1A"))
}

func TestTextSurvivesAnywhereInDetails(t *testing.T) {
	type inner struct{ Embedded string }
	type outer struct {
		inner
		Pointer *string
		List    []string
		Array   [1]string
		Map     map[string]any
		Self    *outer `json:"-"`
	}
	seed.Fix(t)
	rapid.Check(t, func(t *rapid.T) {
		text := anyText.Draw(t, "text")
		build := func(text string) *outer {
			return &outer{inner{text}, &text, []string{text}, [1]string{text}, map[string]any{text: text}, nil}
		}
		given := build(text)
		given.Self = given
		data, err := encodeDetails(map[string]any{"v": given})
		require.NoError(t, err)
		var got map[string]*outer
		require.NoError(t, json.Unmarshal(data, &got))
		require.Equal(t, build(escape(text)), got["v"])
		given.Self = nil
		require.Equal(t, build(text), given, "the caller's value was changed")
	})
}

func TestDetails(t *testing.T) {
	data, err := encodeDetails(map[string]any{
		"big": new(big.Int).Lsh(big.NewInt(1), 70), "err": errors.New("no\x00"), "max": uint64(math.MaxUint64),
		"raw": json.RawMessage("[\"\\u0000\xff\"]"), "tag": "<b>",
	})
	require.NoError(t, err)
	require.Equal(t, "{\"big\":1180591620717411303424,\"err\":\"no\uFFFD00\",\"max\":18446744073709551615,"+
		"\"raw\":[\"\uFFFD00\uFFFDFF\"],\"tag\":\"<b>\"}", string(data))
}

type codeError struct{ Code int }

func (e *codeError) Error() string { return "code\xff" + strconv.Itoa(e.Code) }

type jsonError struct{ error }

func (jsonError) MarshalJSON() ([]byte, error) { return []byte("7"), nil }

func TestErrorsAreTheirMessagesAtAnyDepth(t *testing.T) {
	type base struct {
		Cause error `json:"cause"`
		Name  string
	}
	type Extra struct{ More error }
	type result struct {
		base
		*Extra
		Name    int `json:",string"`
		Typed   *codeError
		Value   codeError
		Own     sized
		None    error
		Omitted error   `json:",omitempty"`
		Self    *result `json:"-"`
		hidden  error
	}
	no := errors.New("no")
	given := &result{base: base{no, "shadowed"}, Name: 1, Typed: &codeError{2}, Value: codeError{3}, Own: sized{"four"}, hidden: no}
	given.Self = given
	for want, value := range map[string]any{
		`["no", null, 7]`:             []error{no, nil, jsonError{no}},
		`[["code\uFFFDFF1"]]`:         [1][]*codeError{{{1}}},
		`{"1": {"a": "no"}}`:          map[int]map[string]error{1: {"a": no}},
		`"no"`:                        &no,
		`"<nil>"`:                     (*codeError)(nil),
		`{"a": {"b": ["no"]}}`:        slog.GroupValue(slog.Group("a", "b", []any{no})),
		`[{"Key":"k", "Value":"no"}]`: []slog.Attr{slog.Any("k", no)},
		`{"More": "no"}`:              struct{ *Extra }{&Extra{no}},
		`{"e": {"More": "no"}}`: struct {
			Extra `json:"e"`
		}{Extra{no}},
		`{"cause": "no", "Name": "1", "Typed": "code\uFFFDFF2", "Value": "code\uFFFDFF3", "Own": 4, "None": null}`: given,
	} {
		data, err := encodeDetails(map[string]any{"v": value})
		require.NoError(t, err, want)
		require.JSONEq(t, `{"v": `+want+`}`, string(data))
	}
	require.Same(t, no, given.Cause, "the caller's value was changed")

	cycle := map[string]any{"err": no}
	cycle["a"], cycle["b"] = cycle, cycle
	_, err := encodeDetails(cycle)
	require.ErrorContains(t, err, "cycle")
}

func TestStoredForm(t *testing.T) {
	id := uuid.NewString()
	e, err := Entry{ID: strings.ToUpper(id), Time: time.Date(2026, 1, 1, 3, 0, 0, 1999, time.FixedZone("", 3600))}.stored("L")
	require.NoError(t, err)
	require.Equal(t, id, e.ID)
	require.Equal(t, time.Date(2026, 1, 1, 2, 0, 0, 1000, time.UTC), e.Time)

	e, err = Entry{ID: uuid.Nil.String(), Actor: strings.Repeat("x", maxEntry-len("L{}"))}.stored("L")
	require.NoError(t, err)
	require.EqualValues(t, 7, uuid.MustParse(e.ID).Version())
}

type panicky struct{}

func (panicky) MarshalJSON() ([]byte, error) { panic("no") }

// sized encodes itself only where encoding/json can take its address.
type sized struct{ Text string }

func (s *sized) MarshalJSON() ([]byte, error) { return json.Marshal(len(s.Text)) }

func TestATypeThatEncodesItselfSeesItsOwnText(t *testing.T) {
	data, err := encodeDetails(map[string]any{
		"element": []sized{{"\xff"}}, "field": &struct{ S [1]sized }{[1]sized{{"\xff"}}}, "value": sized{"\xff"},
	})
	require.NoError(t, err)
	require.JSONEq(t, `{"element": [1], "field": {"S": [1]}, "value": {"Text": "\uFFFDFF"}}`, string(data))
}

func TestInvalidEntriesAreRefused(t *testing.T) {
	cycle := map[string]any{}
	cycle["self"] = cycle
	deep := json.RawMessage(strings.Repeat("[", maxDepth-1) + strings.Repeat("]", maxDepth-1))
	for want, e := range map[string]Entry{
		"not a UUID": {ID: "17"},
		"year 10000": {Time: time.Date(10000, 1, 1, 0, 0, 0, 0, time.UTC)},
		"1 MiB":      {Actor: strings.Repeat("x", maxEntry)},
		"chan int":   {Details: map[string]any{"c": make(chan int)}},
		"NaN":        {Details: map[string]any{"f": math.NaN()}},
		"cycle":      {Details: cycle},
		"panic: no":  {Details: map[string]any{"p": panicky{}}},
		"too deeply": {Details: map[string]any{"d": deep}},
	} {
		_, err := e.stored("L")
		require.ErrorIs(t, err, ErrInvalidEntry, want)
		require.ErrorContains(t, err, want)
	}
}
