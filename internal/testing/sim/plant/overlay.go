package main

import (
	"encoding/json"
	"fmt"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// variable names the one bug that is planted in a run.
const variable = "STANDFAST_PLANTED_BUG"

var theWordBug = regexp.MustCompile(`\bbug\b`)

// patch returns the files under root that the bugs change or add, by their paths. It writes nothing.
func patch(root string, bugs []bug) (map[string]string, error) {
	files := map[string]string{}
	for _, b := range bugs {
		path := filepath.Join(root, b.file)
		if files[path] == "" {
			text, err := os.ReadFile(path)
			if err != nil {
				return nil, err
			}
			files[path] = string(text)
		}
		if n := strings.Count(files[path], b.replace); n != 1 {
			return nil, fmt.Errorf("%s: %s has %q %d times, and not once", b.name, b.file, b.replace, n)
		}
		files[path] = strings.Replace(files[path], b.replace, theWordBug.ReplaceAllString(b.with, fmt.Sprintf("(plantedBug == %q)", b.name)), 1)
		parsed, err := parser.ParseFile(token.NewFileSet(), path, files[path], 0)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", b.name, err)
		}
		files[filepath.Join(filepath.Dir(path), "planted_bug.go")] = fmt.Sprintf("package %s\nimport \"os\"\nvar plantedBug = os.Getenv(%q)\n", parsed.Name, variable)
	}
	return files, nil
}

// writeOverlay puts the files in dir, and returns the path of an overlay for the go command.
func writeOverlay(dir string, files map[string]string) (string, error) {
	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for path, text := range files {
		overlay.Replace[path] = filepath.Join(dir, fmt.Sprint(len(overlay.Replace), ".go"))
		if err := os.WriteFile(overlay.Replace[path], []byte(text), 0o600); err != nil {
			return "", err
		}
	}
	path := filepath.Join(dir, "overlay.json")
	data, err := json.Marshal(overlay)
	if err != nil {
		return "", err
	}
	return path, os.WriteFile(path, data, 0o600)
}
