# The keys and the spellings that add823f has added to those of every_key.yaml.
$schema: standfast.schema.json
pools:
  main:
    url: postgres://app@127.0.0.1:5432,127.0.0.1:5433/${DB_NAME:-shop}
    commit_table: ops.commits
    idle_timeout: 5 minutes
    max_lifetime: 1d
    failover:
      timeout: 1h 30m
      catch_up: 51ms
      assumed_lag: 6s
      read_only_primary: true
    topology:
      revive_after: 7m
  plain:
    url: postgres://app@127.0.0.1:5432/shop
    failover: false
    efm: false
    topology:
      revive_after: never
aliases:
  Orders:
    pool: main
    reserved_conns: 3
    max_wait: 8s
    exactly_once: true
    retry_reads: false
audit:
  alias: Orders
  loggers: [Security, Billing]
