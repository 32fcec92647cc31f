-- From format version 1 to 2. A new store is made as version 1 and then takes this too.

-- The source settings that a batch was taken under. NULL until the first start after this migration.
ALTER TABLE batches ADD COLUMN source TEXT;
-- The peer has shown a batch of this number that does not pair with it, so it may be replaced.
ALTER TABLE batches ADD COLUMN disputed INTEGER NOT NULL DEFAULT 0;

-- 1 for a key that was made with a short seed. NULL until the first start after this migration.
ALTER TABLE files ADD COLUMN computational INTEGER;
CREATE INDEX files_computational ON files (live) WHERE computational;

-- What the senders of the latest batches called them. A token is not computed from the batch's bits.
CREATE TABLE tokens (id INTEGER PRIMARY KEY, number INTEGER NOT NULL UNIQUE, token BLOB NOT NULL) STRICT;
