package dsn

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

var (
	// keywordPair matches libpq's key=value. The value is group 2 if it is
	// quoted, and group 3 if not.
	keywordPair  = regexp.MustCompile(`(?s)^\s*([\w.-]+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|((?:[^\s'\\]|\\.)(?:[^\s\\]|\\.)*)|$)`)
	keywordEmpty = regexp.MustCompile(`^\s*[\w.-]+\s*=\s+[\w.-]+=`)
	backslashed  = regexp.MustCompile(`(?s)\\.`)
)

func (d *draft) readKeywords(s string) error {
	d.engine = Postgres
	for n := 1; s != ""; n++ {
		pair := keywordPair.FindStringSubmatch(s)
		switch {
		case pair == nil:
			return fmt.Errorf(`setting %d is not name=value, or a quote is not closed; put a value with spaces in single quotes, with \' for a quote and \\ for a backslash`, n)
		case keywordEmpty.MatchString(s):
			// libpq would take "user= password=x" as a user named "password=x".
			return fmt.Errorf("setting %d has no value, or its value looks like the next setting; put the value in single quotes, or write '' for none", n)
		case strings.Contains(pair[3], ";") && !Secret(pair[1]):
			return errors.New("settings are separated by spaces, not semicolons; put a value with a semicolon in single quotes")
		}
		value := backslashed.ReplaceAllStringFunc(pair[2]+pair[3], func(m string) string { return m[1:] })
		if err := d.set(pair[1], value); err != nil {
			return err
		}
		s = s[len(pair[0]):]
	}
	return nil
}
