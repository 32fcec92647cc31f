-- From format version 3 to 4, in which a vault may be sealed.

-- In a sealed store: 16 random bytes from which the file's stream is made, and 8 that check them.
ALTER TABLE files ADD COLUMN salt BLOB;
