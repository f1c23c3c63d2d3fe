MODULES := . awsauth integration examples/service

# "make lint" does the vetting.
TESTFLAGS ?= -vet=off -timeout 45m

# The property tests draw their cases from this: a number, or "random".
export STANDFAST_TEST_SEED ?= 1
# By default the race detector sleeps for a second before each program ends.
export GORACE ?= atexit_sleep_ms=0

LINT_VERSION := v2.15.0
GOLANGCI ?= $(CURDIR)/.tools/$(LINT_VERSION)/golangci-lint

# The commits of the releases. Programs written against them must keep working.
RELEASED := 75c13b967673c834540ba7c67e872f0340b10d26 add823f689d11464b3c30c6c427a4cd8dc2ab385

APIDIFF_VERSION := v0.0.0-20261121134650-e1094eeca1b5
APIDIFF ?= $(CURDIR)/.tools/$(APIDIFF_VERSION)/apidiff

# Every build tag in the tree that is not a platform, so that no file escapes the linter.
TAGS = $(shell scripts/tags.sh)

.PHONY: help sim sim-bugs bench test-clusters soak bench-failover bench-overload bench-replay picture demo service quick test test-integration test-others test-versions lint api build cross

help:
	@echo 'make demo   break a throwaway PostgreSQL under traffic, and watch'
	@echo 'make service  run the example service on a throwaway PostgreSQL, until Ctrl-C'
	@echo 'make quick  run the tests that need no server; ARGS=-race adds the race detector'
	@echo 'make test   run all tests on real servers, with the race detector'
	@echo 'make sim    simulate some thousand faults, with no server; ARGS="-seed N -runs N" chooses them'
	@echo 'make sim-bugs  plant bugs in the library, and see that the simulator catches each'
	@echo 'make soak   check the promises through 200 random faults per engine; ARGS=-h lists the flags'
	@echo 'make test-clusters  break Patroni and Galera clusters under load'
	@echo 'make test-versions  run the tests on PostgreSQL 18 and on MySQL; VERSIONS=mysql-8.4 picks one'
	@echo 'make lint   run golangci-lint'
	@echo 'make api    check that the exported API is compatible with the releases'
	@echo 'make build  compile everything'
	@echo 'make cross  compile and vet the library for Windows and macOS'
	@echo 'make bench  compare speed with the bare drivers; ARGS=-h lists the flags'
	@echo 'make bench-failover  compare failovers with pgxpool and hasql; ARGS=-h lists the flags'
	@echo 'make bench-overload  compare overload with database/sql and pgxpool; ARGS=-h lists the flags'
	@echo 'make bench-replay  count the failed calls of GORM under lost replies and failovers; ARGS=-h lists the flags'
	@echo 'make picture  draw the picture in the README from docs/benchmarks.md'

demo:
	@scripts/need.sh postgresql
	go run ./examples/demo

service:
	@scripts/need.sh postgresql
	@go build -C examples/service -o "$(CURDIR)/.tools/throwaway" ./throwaway
	@cd examples/service && exec "$(CURDIR)/.tools/throwaway" $(ARGS)

bench:
	@scripts/need.sh postgresql mariadb-server
	@go build -C integration -o "$(CURDIR)/.tools/bench" ./bench/speed
	@.tools/bench $(ARGS)

# Built first, so that a path in ARGS is relative to this folder.
bench-failover:
	@scripts/need.sh postgresql mariadb-server
	@go build -C integration -o "$(CURDIR)/.tools/bench-failover" ./bench/failover
	@.tools/bench-failover $(ARGS)

bench-overload:
	@scripts/need.sh postgresql mariadb-server
	@go build -C integration -o "$(CURDIR)/.tools/bench-overload" ./bench/overload
	@.tools/bench-overload $(ARGS)

bench-replay:
	@scripts/need.sh postgresql mariadb-server
	@go build -C integration -o "$(CURDIR)/.tools/bench-replay" ./bench/replay
	@.tools/bench-replay $(ARGS)

picture:
	@go build -C integration -o "$(CURDIR)/.tools/picture" ./bench/picture
	@.tools/picture

quick:
	@echo STANDFAST_TEST_SEED=$(STANDFAST_TEST_SEED)
	@$(call in_each_module,go test -short -vet=off $(ARGS) ./...)

test:
	@scripts/need.sh postgresql mariadb-server pgbouncer haproxy nftables iproute2 chromium
	@echo STANDFAST_TEST_SEED=$(STANDFAST_TEST_SEED)
	@$(MAKE) --no-print-directory --keep-going --jobs 2 test-integration test-others

# The two halves of "make test". Side by side they leave the cores idle less often.
# Database servers need those more than the tests do, so few packages run at once.
test-integration:
	go test -C integration -race -p 3 $(TESTFLAGS) ./...

test-others: MODULES := $(filter-out integration,$(MODULES))
test-others:
	@$(call in_each_module,go test -race -p 1 $(TESTFLAGS) ./...)

test-versions: VERSIONS ?= postgresql-18 mysql-9.6 mysql-8.4 mysql-5.7
test-versions:
	@scripts/need.sh postgresql mariadb-server pgbouncer haproxy nftables iproute2
	@TESTFLAGS='$(TESTFLAGS)' scripts/test-versions.sh $(VERSIONS)

# A synctest bubble needs a test program. One core is the fastest, and repeats a run most closely.
sim:
	@go test -c -vet=off -o "$(CURDIR)/.tools/sim" ./internal/testing/sim
	@GOMAXPROCS=1 .tools/sim -test.run '^TestSimulate$$' -runs 200 $(ARGS)

sim-bugs:
	@go run ./internal/testing/sim/plant $(ARGS)

soak:
	@scripts/need.sh postgresql mariadb-server
	@go run -C integration ./soak $(ARGS)

# Verbose, for the versions and the closing figures.
test-clusters:
	@scripts/need.sh postgresql patroni etcd-server python3-etcd mariadb-server galera-4 rsync iproute2 procps
	go test -C integration -race -tags clusters -count=1 -timeout 20m -v ./clusters

lint: $(GOLANGCI)
	@$(call in_each_module,"$(GOLANGCI)" run --allow-parallel-runners --build-tags=$(TAGS) ./...)

api: $(APIDIFF)
	@scripts/api.sh "$(APIDIFF)" $(RELEASED)

build:
	@$(call in_each_module,go build ./...)

cross:
	@scripts/cross.sh windows darwin

$(GOLANGCI):
	GOBIN="$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

$(APIDIFF):
	GOBIN="$(@D)" go install golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)

# Runs a command in every module, and fails at the end if any run failed.
in_each_module = status=0; for m in $(MODULES); do echo "cd $$m &&" '$(1)'; (cd $$m && $(1)) || status=1; done; exit $$status
