# Every key of the release. No two numbers are the same, so a value that
# arrives in the wrong field shows.
x-ignored: a place for anchors
pools:
  main:
    url: postgres://app@127.0.0.1:5432,127.0.0.1:5433/shop
    password_file: password.txt
    min_conns: 2
    max_conns: 21
    connect_timeout: 4s
    acquire_timeout: 31s
    idle_timeout: 11m
    max_lifetime: 32m
    statement_cache: 33
    failover:
      enabled: false
      mode: reader-or-writer
      timeout: 6m
      reconnect_interval: 251ms
      reader_strategy: weighted-random
      weights: {"127.0.0.1:5433": 7}
      min_flawless_ratio: 0.75
      clear_after: 8m
      max_lag: 9s
      reader_connect_timeout: 12s
      connect_failover: false
    topology:
      dialect: static
      host_pattern: "?.db.example"
      refresh: 34s
      high_refresh: 101ms
      search_interval: 26ms
      stall_after: 13s
      multi_writer: true
      green_node_replacement: false
    efm:
      enabled: false
      detection_time: 35s
      interval: 14s
      count: 15
      disposal_time: 61s
    monitoring:
      connect_timeout: 16s
      user: monitor
      password: ${MONITOR_PASSWORD}
      application_name: watcher
aliases:
  Orders:
    pool: main
    description: Takes orders
    mode: strict-writer
    max_conns: 17
    fail_fast: true
audit:
  alias: Orders
  table: audit.entries
  failed_dir: spool
  fail_fast_loggers: [Security]
  write_timeout: 18s
  replay: false
  resend_window: 62s
  resend_memory_mb: 36
  max_file_mb: 19
  max_dir_mb: 200
  loggers:
    Security:
      alias: Orders
      max_retries: 22
      wait_between_retries: 23s
