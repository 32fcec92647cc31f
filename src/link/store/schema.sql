-- Format version 1. No column holds a secret, or anything computed from a key.

CREATE TABLE state (
    id INTEGER PRIMARY KEY CHECK (id = 0),
    json TEXT NOT NULL,
    checksum BLOB NOT NULL
) STRICT;

-- The vault's files, and how many of each one's bytes are not yet erased.
CREATE TABLE files (name TEXT PRIMARY KEY, live INTEGER NOT NULL) STRICT, WITHOUT ROWID;

-- What the latest transaction gave up. It is overwritten again at every start.
CREATE TABLE erasures (file TEXT NOT NULL, start INTEGER NOT NULL, end INTEGER NOT NULL) STRICT;

CREATE TABLE batches (
    number INTEGER PRIMARY KEY,
    file TEXT NOT NULL,
    -- Sifted bits or events, and the bytes that they take.
    bits INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    closes INTEGER NOT NULL,
    expires INTEGER NOT NULL,
    -- The pulses that events lie among; NULL for sifted bits.
    first_pulse INTEGER,
    end_pulse INTEGER,
    -- Bit 0; bit 1 says that the indices are times, and the rest are the doubts about them.
    by_position INTEGER
) STRICT;

-- Disclosed test bits of Alice's latest blocks: a little-endian u32 for each, twice its place plus the bit.
-- Or runs of her time tags' times, as src/protocol/health/times.rs writes them.
CREATE TABLE fingerprints (id INTEGER PRIMARY KEY, block INTEGER NOT NULL, marks BLOB NOT NULL) STRICT;

-- Runs of batch numbers that have been used.
CREATE TABLE spent (first INTEGER PRIMARY KEY, last INTEGER NOT NULL) STRICT;

-- The IDs of all pre-shared keys ever installed.
CREATE TABLE pools (id BLOB PRIMARY KEY) STRICT, WITHOUT ROWID;

-- The pads that one block gave to one side's tags: pad i is at byte start + 16 i of the file.
CREATE TABLE pads (
    side INTEGER NOT NULL,
    origin INTEGER NOT NULL,
    file TEXT NOT NULL,
    start INTEGER NOT NULL,
    next INTEGER NOT NULL,
    count INTEGER NOT NULL,
    PRIMARY KEY (side, origin)
) STRICT, WITHOUT ROWID;

-- Blocks that are stored here, but not yet known to be stored on the peer.
CREATE TABLE unconfirmed (block INTEGER PRIMARY KEY) STRICT;

-- Blocks with key left to draw. Alice draws from the front and Bob from the back.
CREATE TABLE blocks (
    number INTEGER PRIMARY KEY,
    bytes INTEGER NOT NULL,
    drawn_alice INTEGER NOT NULL,
    drawn_bob INTEGER NOT NULL,
    given_alice INTEGER NOT NULL,
    given_bob INTEGER NOT NULL,
    confirmed INTEGER NOT NULL,
    -- Follow from the columns above; they are here for the two indexes.
    open_alice INTEGER NOT NULL,
    open_bob INTEGER NOT NULL
) STRICT;
CREATE INDEX blocks_open_alice ON blocks (number) WHERE open_alice;
CREATE INDEX blocks_open_bob ON blocks (number) WHERE open_bob;

-- Keys that the peer has drawn. Bit i of waiting is set until the order's slave i has fetched the key.
CREATE TABLE held (
    id BLOB PRIMARY KEY,
    "order" BLOB NOT NULL,
    spans BLOB NOT NULL,
    waiting INTEGER NOT NULL,
    expires INTEGER NOT NULL,
    checksum BLOB NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX held_expires ON held (expires);

CREATE TABLE uncollected (application TEXT PRIMARY KEY, keys INTEGER NOT NULL) STRICT, WITHOUT ROWID;
