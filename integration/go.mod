module github.com/standfast-db/standfast/integration

go 1.26.0

require github.com/standfast-db/standfast v0.0.0

replace github.com/standfast-db/standfast => ../
