package alias

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"strconv"
	"strings"

	"github.com/standfast-db/standfast/topology"
)

var booleans = map[string]bool{
	"true": true, "yes": true, "on": true, "1": true,
	"false": false, "no": false, "off": false, "0": false,
}

// setScalar reads text into v by v's type, whatever YAML would make of it.
func setScalar(v reflect.Value, text string) error {
	text = strings.TrimSpace(text)
	switch {
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		return setScalar(v.Elem(), text)
	case v.Kind() == reflect.String:
		v.SetString(text)
	case v.Type() == durationType:
		d, err := parseDuration(text)
		v.SetInt(int64(d))
		return err
	case v.Kind() == reflect.Bool:
		b, ok := booleans[fold(text)]
		if !ok {
			return fmt.Errorf("%s is neither true nor false", quote(text))
		}
		v.SetBool(b)
	case v.CanInt():
		n, err := strconv.ParseInt(strings.TrimSuffix(text, ".0"), 10, 32)
		if errors.Is(err, strconv.ErrRange) {
			return fmt.Errorf("%s is out of range; the most is %d", quote(text), math.MaxInt32)
		} else if err != nil {
			return fmt.Errorf("%s is not a whole number; write digits only", quote(text))
		}
		v.SetInt(n)
	case v.CanFloat():
		f, err := strconv.ParseFloat(text, 64)
		if err != nil || math.IsNaN(f) || math.IsInf(f, 0) {
			return fmt.Errorf("%s is not a number; write it like 0.5", quote(text))
		}
		v.SetFloat(f)
	default:
		return errors.New("this setting can be made only in Go")
	}
	return nil
}

// spellOut replaces a word that only one key takes by the value that it stands for.
func spellOut(key, text string) string {
	if key == "revive_after" && fold(text) == "never" {
		return topology.Never.String()
	}
	return text
}
