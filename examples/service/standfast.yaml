# Edit this file while the service runs, and send it SIGHUP.
pools:
  main:
    url: ${DATABASE_URL} # PostgreSQL; list the standbys too: postgres://app:secret@db1,db2/shop
    max_conns: 10

aliases:
  Orders:
    pool: main
    description: Takes orders
    fail_fast: true # in an outage, answer 503 at once
  Reports:
    pool: main
    description: Counts orders
    mode: reader-or-writer
    max_conns: 4
  Audit:
    pool: main
    description: The audit trail
    fail_fast: true # in an outage, write to failed_dir at once

audit:
  alias: Audit
  failed_dir: logs
  loggers:
    Shop: {max_retries: 1, wait_between_retries: 500ms}
