-- The commit table as release add823f left it on PostgreSQL 15: its header, its markers, and
-- one tombstone (applied = 0). Every later release must open it, so never change this file.
CREATE TABLE IF NOT EXISTS "standfast_commits" (
	id uuid PRIMARY KEY,
	applied smallint NOT NULL,
	asked integer NOT NULL DEFAULT 0,
	format_version smallint,
	table_id uuid,
	swept_before bigint
);

INSERT INTO standfast_commits (id, applied, asked, format_version, table_id, swept_before) VALUES
	('00000000-0000-0000-0000-000000000000', 0, 0, 1, '01a2ad3b-c520-e765-37a0-d22b5d1dadaa', 1798199105402),
	('01a2ad3b-c524-a839-3d36-0093d1181473', 1, 0, NULL, NULL, NULL),
	('01a2ad3b-c526-05f1-b94d-bc17b959ca9b', 1, 1, NULL, NULL, NULL),
	('01a2ad3b-c550-7458-3c02-6edf8e9dab48', 0, 0, NULL, NULL, NULL),
	('01a2ad3b-c592-94c0-2e66-7f596fd06380', 1, 0, NULL, NULL, NULL),
	('01a2ad3b-c5fd-8ebf-1f42-02baf042cfe7', 1, 0, NULL, NULL, NULL);
