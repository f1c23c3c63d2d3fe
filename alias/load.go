package alias

import (
	"fmt"
	"io"
	"os"
	"reflect"
)

// maxSize is the most bytes in a configuration.
const maxSize = 1 << 20

// Load reads a YAML or JSON file as [Parse] does, and names the file in errors.
func Load(path string) (Config, error) {
	file, err := os.Open(path)
	if err != nil {
		return Config{}, fmt.Errorf("read the configuration: %w", err)
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, maxSize+1))
	if err != nil {
		return Config{}, fmt.Errorf("read the configuration: %w", err)
	}
	return parse(path, data)
}

// Parse reads YAML or JSON of at most 1 MiB, expands each ${VAR} and checks the
// result. The error lists the mistakes, each with its line, column and key.
// Defaults are not filled in, so the result can be changed before it is used.
func Parse(data []byte) (Config, error) { return parse("", data) }

func parse(file string, data []byte) (Config, error) {
	d := decoder{report: report{file: file, positions: map[path]position{}}}
	root := d.document(data)
	if root == nil {
		return Config{}, d.err()
	}
	var c Config
	d.decode("", root, reflect.ValueOf(&c).Elem())
	d.config(c)
	if err := d.err(); err != nil {
		return Config{}, err
	}
	return c, nil
}
