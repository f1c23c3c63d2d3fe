pools:
  main:
    url: postgres://app:${STANDFAST_UNSET_1}@${STANDFAST_UNSET_2}/shop
    min_conns: 9
    max_conns: 8
    idel_timeout: 1m
    connect_timeout: 3
    failover: {mode: writer, reader_strategy: round-robbin}
    topology: {dialect: arora, host_pattern: example.com}
    efm: {count: -1}
  main: {}
aliases:
  Orders: {pool: mian}
  orders: {pool: main}
  Reports: {pool: main, mode: strict-reader, max_conns: 9}
audit:
  alias: Order
  table: audit-log
  fail_fast_loggers: [Securty]
  loggers:
    Security: {alias: Reports}
