// Importer only imports the driver.
package main

import _ "github.com/standfast-db/standfast/stdlib"

func main() {}
