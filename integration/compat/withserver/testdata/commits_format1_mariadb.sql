-- The commit table as release add823f left it on MariaDB 10.11: its header, its markers, and
-- one tombstone (applied = 0). Every later release must open it, so never change this file.
CREATE TABLE IF NOT EXISTS `standfast_commits` (
	id BINARY(16) NOT NULL PRIMARY KEY,
	applied SMALLINT NOT NULL,
	asked INT NOT NULL DEFAULT 0,
	format_version SMALLINT,
	table_id BINARY(16),
	swept_before BIGINT
) ENGINE = InnoDB;

INSERT INTO standfast_commits (id, applied, asked, format_version, table_id, swept_before) VALUES
	(x'00000000000000000000000000000000', 0, 0, 1, x'01a2ad3bc728058d298977edd5048acd', 1798199105000),
	(x'01a2ad3bc46a0313b2a565a83bdc55a0', 1, 0, NULL, NULL, NULL),
	(x'01a2ad3bc46d6fa23a0a48dae582cf98', 1, 0, NULL, NULL, NULL),
	(x'01a2ad3bc46e860168c3933e2957a1a4', 1, 0, NULL, NULL, NULL),
	(x'01a2ad3bc46fe7f8cb65c484b44bf4eb', 1, 1, NULL, NULL, NULL),
	(x'01a2ad3bc48014e9b759f9608f3a02b0', 0, 0, NULL, NULL, NULL);
