//! Raw batches that wait for a block, and the numbers of those that are spent.

use super::ledger::unsigned;
use super::{Result, Store, StoreError};
use crate::bits::{Bits, SecretBits};

#[derive(Debug, Clone, Copy)]
pub(crate) struct QueuedBatch {
    /// Below 2^63.
    pub(crate) number: u64,
    pub(crate) bits: usize,
    /// Its block is to end with it.
    pub(crate) closes: bool,
    /// In milliseconds since 1970.
    pub(crate) expires: u64,
}

impl Store {
    pub(crate) fn queue_batch(&mut self, batch: QueuedBatch, bits: &SecretBits) -> Result<()> {
        let file = self.state.new_file("batch");
        self.add_file(&file, &bits.to_packed())?;
        let row =
            (batch.number as i64, file, batch.bits as i64, batch.closes, batch.expires as i64);
        self.ledger.change("INSERT INTO batches VALUES (?, ?, ?, ?, ?)", row).map(drop)
    }

    pub(crate) fn queued_batches(&self) -> Result<Vec<QueuedBatch>> {
        self.ledger.rows("SELECT number, bits, closes, expires FROM batches", (), |row| {
            Ok(QueuedBatch {
                number: unsigned(row, 0)?,
                bits: row.get::<_, u32>(1)? as usize,
                closes: row.get(2)?,
                expires: unsigned(row, 3)?,
            })
        })
    }

    /// Spends a batch, and gives its bits.
    pub(crate) fn take_batch(&mut self, number: u64) -> Result<SecretBits> {
        let (file, bits) = self.batch_file(number)?;
        let bytes = self.vault.read(&file, 0..bits.div_ceil(8))?;
        self.spend_batch(number)?;
        Ok(Bits::from_packed_prefix(&bytes, bits).into())
    }

    /// Erases a batch, and records its number as used.
    pub(crate) fn spend_batch(&mut self, number: u64) -> Result<()> {
        self.withdraw_batch(number)?;
        let number = number as i64;
        let above = "SELECT last FROM spent WHERE first = ? + 1";
        let last = self.ledger.row(above, [number], |row| row.get(0))?.unwrap_or(number);
        self.ledger.change("DELETE FROM spent WHERE first = ? + 1", [number])?;
        let below = self.spent_run_from(number)?.filter(|&(_, last)| last == number - 1);
        let first = below.map_or(number, |(first, _)| first);
        self.ledger.change("REPLACE INTO spent VALUES (?, ?)", (first, last)).map(drop)
    }

    /// Erases a batch of which nothing was revealed. Its number is free again.
    pub(crate) fn withdraw_batch(&mut self, number: u64) -> Result<()> {
        let (file, bits) = self.batch_file(number)?;
        self.ledger.change("DELETE FROM batches WHERE number = ?", [number as i64])?;
        self.erase(&file, 0..bits.div_ceil(8))
    }

    pub(crate) fn is_spent(&self, number: u64) -> Result<bool> {
        Ok(self.spent_run_from(number as i64)?.is_some_and(|(_, last)| last >= number as i64))
    }

    /// The last run that starts at or below `number`.
    fn spent_run_from(&self, number: i64) -> Result<Option<(i64, i64)>> {
        let sql = "SELECT first, last FROM spent WHERE first <= ? ORDER BY first DESC LIMIT 1";
        self.ledger.row(sql, [number], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    fn batch_file(&self, number: u64) -> Result<(String, usize)> {
        let sql = "SELECT file, bits FROM batches WHERE number = ?";
        (self
            .ledger
            .row(sql, [number as i64], |row| Ok((row.get(0)?, row.get::<_, u32>(1)? as usize)))?)
        .ok_or_else(|| StoreError::Damaged(format!("batch {number} is missing from its ledger")))
    }
}
