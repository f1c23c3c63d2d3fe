package alias

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode"
)

// units holds the ways to write each unit of time, as regular expressions.
var units = []struct {
	spellings string
	size      time.Duration
}{
	{"ns|nanoseconds?", time.Nanosecond},
	{"us|µs|μs|microseconds?", time.Microsecond},
	{"ms|msecs?|millis|milliseconds?", time.Millisecond},
	{"s|secs?|seconds?", time.Second},
	{"m|mins?|minutes?", time.Minute},
	{"h|hrs?|hours?", time.Hour},
	{"d|days?", 24 * time.Hour},
	{"w|weeks?", 7 * 24 * time.Hour},
}

// durationPart matches a number and its unit. Group 2 and those after it stand for the units.
var durationPart = sync.OnceValue(func() *regexp.Regexp {
	var groups []string
	for _, unit := range units {
		groups = append(groups, "("+unit.spellings+")")
	}
	part := regexp.MustCompile(`^(\d+\.?\d*|\.\d+)\s*(?:` + strings.Join(groups, "|") + `)\s*`)
	part.Longest()
	return part
})

// parseDuration reads what time.ParseDuration does, and also 1d, 5 minutes and 1h 30m.
func parseDuration(text string) (time.Duration, error) {
	if d, err := time.ParseDuration(text); err == nil {
		return d, nil
	}
	if _, err := time.ParseDuration(text + "s"); err == nil && !strings.ContainsFunc(text, unicode.IsLetter) {
		return 0, fmt.Errorf("%s has no unit; write %[1]ss for seconds or %[1]sms for milliseconds", text)
	}
	plain := strings.Join(strings.Fields(strings.ToLower(text)), " ") // also of no-break spaces
	rest, negative := strings.CutPrefix(strings.TrimPrefix(plain, "+"), "-")
	var sum float64
	for more := true; more; more = rest != "" {
		part := durationPart().FindStringSubmatch(rest)
		if part == nil {
			return 0, fmt.Errorf("%s is not a duration; write it like 250ms, 30s, 5m or 1h30m", quote(text))
		}
		number, _ := strconv.ParseFloat(part[1], 64) // too many digits give +Inf
		unit := slices.IndexFunc(part[2:], func(group string) bool { return group != "" })
		sum, rest = sum+math.Round(number*float64(units[unit].size)), rest[len(part[0]):]
	}
	if sum >= math.MaxInt64 {
		return 0, fmt.Errorf("%s is out of range; the most is about 292 years", quote(text))
	}
	if negative {
		sum = -sum
	}
	return time.Duration(sum), nil
}
