package dsn

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Hidden stands in for a password.
const Hidden = "xxxxx"

var secretName = regexp.MustCompile(`(?i)passw|passphrase|pwd|pass$|secret|token|credential|(api|access|private)_?key$`)

// Secret reports whether an option of this name holds a password or the like.
func Secret(option string) bool {
	// The driver's allowNativePasswords and similar options are booleans, not secrets.
	return secretName.MatchString(option) && !strings.HasPrefix(option, "allow")
}

// Redact returns s as a URL that is safe to show. Of a string that does not
// parse it keeps only a known scheme, as the password could be anywhere.
func Redact(s string) string {
	if source, err := Parse(s); err == nil {
		return source.String()
	}
	if s = trim(s); s == "" {
		return ""
	}
	if scheme, _, ok := strings.Cut(s, "://"); ok && schemes[strings.ToLower(scheme)] != "" {
		return scheme + "://" + Hidden
	}
	return Hidden
}

// URL returns the text that Parse turns back into s, password included.
func (s Source) URL() string {
	return s.URLWith(func(_, secret string) string { return escape(secret) })
}

// String returns s as a URL with its passwords hidden.
func (s Source) String() string { return s.URLWith(func(_, _ string) string { return Hidden }) }

// Format prints String under every verb.
func (s Source) Format(f fmt.State, verb rune) {
	if verb != 'q' {
		verb = 's'
	}
	_, _ = fmt.Fprintf(f, fmt.FormatString(f, verb), s.String())
}

// MarshalText gives String to log/slog and encoding/json.
func (s Source) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// URLWith returns s as a URL in which replace has written each secret. It gets the
// name of the option, or "password".
func (s Source) URLWith(replace func(name, secret string) string) string {
	login := escape(s.User)
	if s.Password != "" {
		login += ":" + replace("password", s.Password)
	}
	if login != "" {
		login += "@"
	}
	var hosts, options []string
	for _, addr := range s.Hosts {
		host := escape(addr.Host)
		if !addr.Unix() && strings.Contains(addr.Host, ":") {
			host = "[" + strings.ReplaceAll(addr.Host, "%", "%25") + "]"
		}
		hosts = append(hosts, host+":"+strconv.Itoa(addr.Port))
	}
	for _, key := range slices.Sorted(maps.Keys(s.Options)) {
		value := escape(s.Options.Get(key))
		if Secret(key) {
			value = replace(key, s.Options.Get(key))
		}
		options = append(options, escape(key)+"="+value)
	}
	text := string(s.Engine) + "://" + login + strings.Join(hosts, ",") + "/" + escape(s.Database)
	if len(options) > 0 {
		text += "?" + strings.Join(options, "&")
	}
	return text
}
