-- From format version 4 to 5.

-- Sums of hashes, of the tables' definitions and of all their rows. src/store/digest.rs keeps them.
CREATE TABLE digest (tables INTEGER NOT NULL, content INTEGER NOT NULL) STRICT;

-- A key's label: 0 is established, 1 computational, and 2 not established.
DROP INDEX files_computational;
ALTER TABLE files RENAME COLUMN computational TO label;
CREATE INDEX files_labelled ON files (label, live) WHERE label > 0;

-- Tells the block from any other of its number. It follows from the public nonces, and not from the key.
-- It is NULL for a block of an earlier format, until the peer is known to hold the same one.
ALTER TABLE blocks ADD COLUMN identity INTEGER;

-- A batch's findings, account, counts of clicks and nonces, as src/store/batch_notes.rs encodes them.
CREATE TABLE batch_notes (number INTEGER PRIMARY KEY, notes BLOB NOT NULL) STRICT;
