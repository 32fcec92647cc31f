-- From format version 2 to 3. src/store/held/migration.rs then moves the rows of `held` here, and drops it.
-- From this version on, bit 10 of a batch's by_position says that its events are stored as planes.

-- The keys of one order that the peer has drawn, which lie in its spans one after another. waiting is packed, and has
-- a bit for each key and each of the order's slaves, which is set until that one has fetched the key.
CREATE TABLE runs (
    number INTEGER PRIMARY KEY,
    keys INTEGER NOT NULL,
    "order" BLOB NOT NULL,
    spans BLOB NOT NULL,
    waiting BLOB NOT NULL,
    expires INTEGER NOT NULL,
    checksum BLOB NOT NULL
) STRICT;
CREATE INDEX runs_expires ON runs (expires);

-- A run's IDs, 16 bytes each. They stand apart, since a fetch neither reads nor changes them.
CREATE TABLE run_ids (run INTEGER PRIMARY KEY, ids BLOB NOT NULL, checksum BLOB NOT NULL) STRICT;
