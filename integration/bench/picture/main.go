// Picture draws the README's picture from the tables of docs/benchmarks.md, so that the two
// cannot differ. Run it with "make picture".
package main

import (
	"log"
	"os"
)

// The paths, from the root of the repository.
const (
	pagePath    = "docs/benchmarks.md"
	picturePath = "docs/img/comparison.svg"
)

func main() {
	log.SetFlags(0)
	page, err := os.ReadFile(pagePath)
	if err != nil {
		log.Fatal(err)
	}
	picture, err := draw(string(page))
	if err == nil {
		err = os.WriteFile(picturePath, []byte(picture), 0o644)
	}
	if err != nil {
		log.Fatal(err)
	}
}
