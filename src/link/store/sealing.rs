//! Sealing a store in place. Each cell says whether it is sealed, so a crash only leaves some to
//! do.

use super::seal::new_salt;
use super::{Damage, Result, Store, StoreError, StoreKey};

impl Store {
    /// Seals the store under `key`, which must be the vault's own if it already has one.
    pub(super) fn seal(&mut self, key: StoreKey) -> Result<()> {
        let names: Vec<String> =
            self.ledger.rows("SELECT name FROM files", (), |row| row.get(0))?;
        if self.state.seal.replace(key.id()).is_none() {
            for name in &names {
                // Under a new salt it would give wrong keys without a sign.
                if self.vault.has_sealed_cell(name)? {
                    return Err(StoreError::Damaged(Damage::LedgerFromBeforeSeal));
                }
                self.ledger
                    .change("UPDATE files SET salt = ? WHERE name = ?", (new_salt(name)?, name))?;
            }
            self.state.is_sealing = true;
        }
        let sql = "SELECT name, salt FROM files WHERE length(salt) = 24";
        self.vault.use_key(key, self.ledger.rows(sql, (), |row| Ok((row.get(0)?, row.get(1)?)))?);
        if !self.state.is_sealing {
            return Ok(());
        }
        // A killed process may have left the salts unsynced. Any change makes this commit sync
        // them.
        self.state.files_made += 1;
        self.save_state()?;
        self.commit()?;
        let whole =
            names.iter().map(|name| self.vault.encrypt(name)).collect::<Result<Vec<_>>>()?;
        self.vault.sync()?;
        // Damage is for `check` to report, so that the store can still be recovered.
        self.state.is_sealing = whole.contains(&false);
        self.save_state()?;
        self.commit()
    }
}
