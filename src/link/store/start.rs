//! What a link asks of its store before it serves from it: is it whole, is it the original, and
//! what do its batches and keys rest on?

use uuid::Uuid;

use super::{Expired, Result, Store};

impl Store {
    /// Reads every file and held key, so that damage shows now and not in some later request.
    pub(crate) fn check(&mut self) -> Result<()> {
        let files = self.ledger.rows("SELECT name, live FROM files", (), |row| {
            Ok((row.get::<_, String>(0)?, super::ledger::unsigned(row, 1)?))
        })?;
        files.iter().try_for_each(|(name, live)| self.vault.check(name, *live))?;
        self.check_blocks()?;
        self.check_held()
    }

    /// Reads the whole ledger again, as [`Store::open`] did, and fails if it has been damaged
    /// since.
    pub(crate) fn check_ledger(&self) -> Result<()> {
        self.ledger.check()
    }

    /// If the files were copied since the last start, as a restore copies them, erases the held
    /// keys and names them. The original may have delivered them without the peer hearing of it.
    pub(crate) fn settle_copy(&mut self) -> Result<Option<Vec<Uuid>>> {
        let files_id = self.state.files_id;
        let served = self.state.served;
        let mut erased = None;
        self.state.files_id = match self.vault.disk.recognise(files_id, served)? {
            Some(files_id) => files_id,
            None => {
                erased = (files_id != 0).then(Vec::new);
                loop {
                    let expired = self.expire_held(i64::MAX as u64)?;
                    if expired == Expired::default() {
                        break;
                    }
                    erased.get_or_insert_default().extend(expired.keys);
                }
                // First, since the new identity could equal the old one where inodes are reused.
                self.commit()?;
                self.vault.disk.mark_as_original(served)?
            }
        };
        self.save_state()?;
        self.commit()?;
        Ok(erased)
    }

    /// Has batches taken under `source` from now on. Those of format version 1 are taken to have
    /// been, and the clock starts where that version's latest key or batch was made.
    pub(crate) fn use_source(&mut self, source: &str, expiry_ms: u64, wall_ms: u64) -> Result<()> {
        match self.state.source.replace(source.into()) {
            Some(before) if before == source => {}
            Some(_) => self.state.source_changed_ms = wall_ms,
            None => {
                self.ledger.change("UPDATE batches SET source = ?", [source])?;
                let latest = "SELECT max(expires) FROM (SELECT expires FROM runs UNION ALL
                              SELECT expires FROM batches)";
                self.state.clock_ms = self.ledger.count(latest, ())?.saturating_sub(expiry_ms);
            }
        }
        self.save_state()
    }
}
