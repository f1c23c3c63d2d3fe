pools:
  main:
    url: postgres://app:pw@db1,db2/shop
    min_conns: 1
    max_conns: 20
    connect_timeout: 2s
    acquire_timeout: 4s
    idle_timeout: 1m
    max_lifetime: 1h30m
    failover: {enabled: false, mode: strict-writer, timeout: 2m, reconnect_interval: 50ms, reader_strategy: round-robin}
    topology:
      dialect: multi-az
      host_pattern: "?.example.com"
      refresh: 9s
      high_refresh: 8ms
      search_interval: 7ms
      stall_after: 1.5s
      multi_writer: true
    efm: {enabled: true, detection_time: 6s, interval: 1s, count: 2, disposal_time: 1h}
    monitoring: {connect_timeout: 1s, application_name: watch}
aliases:
  Reports: {pool: main, description: Café 📈, mode: strict-reader, max_conns: 5}
  Audit: {pool: main, fail_fast: true}
audit:
  alias: Audit
  table: ops.trail
  failed_dir: spool
  fail_fast_loggers: [Security]
  write_timeout: 1s
  replay: false
  resend_window: 0s
  resend_memory_mb: 8
  max_file_mb: 4
  max_dir_mb: 512
  loggers:
    Security: {alias: Audit, max_retries: 0, wait_between_retries: 1s}
    Plain:
