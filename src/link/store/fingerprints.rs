//! The replay fingerprints of recent blocks. They hold no key bit, so the ledger may keep them.

use super::ledger::unsigned;
use super::{Result, Store};
use qdistill_core::protocol::{MAX_FINGERPRINTS, ReplayFingerprint};

impl Store {
    /// Lists the stored fingerprints, oldest first.
    pub(crate) fn fingerprints(&self) -> Result<Vec<ReplayFingerprint>> {
        self.ledger.rows("SELECT block, marks FROM fingerprints ORDER BY id", (), |row| {
            let bytes: Vec<u8> = row.get(1)?;
            let marks = bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
            Ok(ReplayFingerprint { block: unsigned(row, 0)?, marks })
        })
    }

    /// Adds one, and forgets the oldest beyond the limit.
    pub(crate) fn add_fingerprint(&mut self, fingerprint: &ReplayFingerprint) -> Result<()> {
        let bytes: Vec<u8> = fingerprint.marks.iter().flat_map(|mark| mark.to_le_bytes()).collect();
        let insert = "INSERT INTO fingerprints (block, marks) VALUES (?, ?)";
        self.ledger.change(insert, (fingerprint.block as i64, bytes))?;
        let forget = "DELETE FROM fingerprints WHERE id <= last_insert_rowid() - ?";
        self.ledger.change(forget, [MAX_FINGERPRINTS as i64]).map(drop)
    }
}
