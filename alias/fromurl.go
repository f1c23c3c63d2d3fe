package alias

import "strings"

// defaultName is the name of the pool and of the alias that FromURL makes.
const defaultName = "default"

// FromURL makes a checked Config from one connection string, in any form. It has
// one pool and one alias, both named "default".
//
// Each key of a pool or an alias that holds a single value may be an option in
// the string, with a dot after its section. max_conns is the pool's.
//
//	postgres://app@db1,db2/shop?max_conns=20&failover.timeout=1m&fail_fast=true
//
// The options that are settings have moved to their fields, and defaults are not
// filled in, so a zero field was not given. [Config.Resolve] passes on the
// warnings. ${VAR} is not expanded. An error names the option, and shows no password.
func FromURL(url string) (Config, error) {
	r := report{urlOnly: true}
	pool, alias := Pool{URL: url}, Alias{Pool: defaultName}
	r.moveOptions(poolsPath.to(defaultName), &pool, &alias)
	c := Config{
		Pools:    map[string]Pool{defaultName: pool},
		Aliases:  map[string]Alias{defaultName: alias},
		warnings: r.warnings,
	}
	r.config(c)
	if err := r.err(); err != nil {
		return Config{}, err
	}
	return c, nil
}

// optionAt names the option that sets p in a Config of FromURL. It is empty for
// the string as a whole.
func optionAt(p path) string {
	keys := strings.SplitN(p.String(), ".", 3) // pools or aliases, the name, and the key
	if len(keys) < 3 || keys[2] == "url" {
		return ""
	}
	return "option " + keys[2]
}
