//! A store in memory that can crash at any write and forget what was not synced.

mod database;

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use database::Database;

use super::{Disk, Result, Store};

type Files = BTreeMap<String, Vec<u8>>;

/// What outlives a process. SQLite's commit is taken as atomic and durable.
pub(crate) struct Machine {
    database: Database,
    platter: Platter,
}

#[derive(Clone, Default)]
struct Platter(Arc<Mutex<Contents>>);

#[derive(Default)]
struct Contents {
    durable: Files,
    cached: Files,
    /// The writes and syncs that will still succeed.
    fuse: Option<u32>,
    /// How many copies lie between these files and the first.
    copies: i64,
    free_bytes: Option<u64>,
}

impl Machine {
    pub(crate) fn new() -> Self {
        Self { database: Database::empty(), platter: Platter::default() }
    }

    pub(crate) fn open(&self) -> Result<Store> {
        Store::assemble(self.database.connect(), Box::new(self.platter.clone()), None)
    }

    #[cfg(test)]
    pub(crate) fn open_sealed(&self) -> Result<Store> {
        let key = super::StoreKey::of([7; 32]);
        let disk = Box::new(self.platter.clone());
        let mut store = Store::assemble(self.database.connect(), disk, Some(&key))?;
        store.seal(key).map(|()| store)
    }

    /// Lets `operations` more writes or syncs succeed, and fails all after them.
    pub(crate) fn fail_after(&self, operations: Option<u32>) {
        self.platter.contents().fuse = operations;
    }

    /// What the disk says that it has free. `None` is plenty.
    pub(crate) fn report_free(&self, bytes: Option<u64>) {
        self.platter.contents().free_bytes = bytes;
    }

    /// Cuts the power. `survives` decides for each unsynced sector and file name.
    pub(crate) fn lose_power(&self, mut survives: impl FnMut() -> bool) {
        let contents = &mut *self.platter.contents();
        for (name, cached) in &contents.cached {
            if !contents.durable.contains_key(name) && !survives() {
                continue;
            }
            let durable = contents.durable.entry(name.clone()).or_insert(vec![0; cached.len()]);
            for (old, new) in durable.chunks_mut(512).zip(cached.chunks(512)) {
                if old != new && survives() {
                    old.copy_from_slice(new);
                }
            }
        }
        contents.durable.retain(|name, _| contents.cached.contains_key(name) || !survives());
        contents.cached = contents.durable.clone();
    }

    /// Whether a power cut now could leave these bytes on the disk.
    pub(crate) fn retains(&self, bytes: &[u8]) -> bool {
        let contents = self.platter.contents();
        let is_it = |window: &[u8]| window[0] == bytes[0] && window == bytes;
        contents.durable.values().any(|file| file.windows(bytes.len()).any(is_it))
    }

    /// A backup. A snapshot keeps the files' identity, and a copy does not.
    pub(crate) fn backup(&self, snapshot: bool) -> Self {
        let copy = Self { database: self.database.copy(), platter: Platter::default() };
        let copies = self.platter.contents().copies + i64::from(!snapshot);
        let files = self.platter.contents().durable.clone();
        *copy.platter.contents() =
            Contents { durable: files.clone(), cached: files, copies, ..Contents::default() };
        copy
    }
}

impl Platter {
    fn contents(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().unwrap()
    }

    fn burn(&self) -> io::Result<MutexGuard<'_, Contents>> {
        let mut contents = self.contents();
        match &mut contents.fuse {
            Some(0) => return Err(io::ErrorKind::StorageFull.into()),
            Some(left) => *left -= 1,
            None => {}
        }
        Ok(contents)
    }
}

impl Disk for Platter {
    fn list(&mut self) -> io::Result<HashSet<String>> {
        Ok(self.contents().cached.keys().cloned().collect())
    }

    fn create(&mut self, name: &str, len: usize) -> io::Result<()> {
        assert!(self.burn()?.cached.insert(name.into(), vec![0; len]).is_none(), "{name} exists");
        Ok(())
    }

    fn len(&mut self, name: &str) -> io::Result<usize> {
        Ok(self.contents().cached.get(name).ok_or(io::ErrorKind::NotFound)?.len())
    }

    fn read(&mut self, name: &str, offset: usize, bytes: &mut [u8]) -> io::Result<()> {
        let contents = self.contents();
        let file = contents.cached.get(name).ok_or(io::ErrorKind::NotFound)?;
        bytes.copy_from_slice(&file[offset..][..bytes.len()]);
        Ok(())
    }

    fn write(&mut self, name: &str, offset: usize, bytes: &[u8]) -> io::Result<()> {
        self.burn()?.cached.get_mut(name).unwrap()[offset..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn shred(&mut self, name: &str) -> io::Result<()> {
        let mut contents = self.burn()?;
        contents.cached.remove(name).unwrap();
        contents.durable.entry(name.into()).and_modify(|file| file.fill(0));
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        let contents = &mut *self.burn()?;
        // As on a real disk, a removal is not synced: the emptied file may come back.
        for (name, cached) in &contents.cached {
            match contents.durable.get_mut(name) {
                Some(durable) => durable.clone_from(cached),
                None => drop(contents.durable.insert(name.clone(), cached.clone())),
            }
        }
        Ok(())
    }

    fn free_bytes(&self) -> u64 {
        self.contents().free_bytes.unwrap_or(u64::MAX)
    }

    fn recognise(&mut self, files_id: i64, served: u64) -> io::Result<Option<i64>> {
        Ok(Some(self.mark_as_original(served)?).filter(|&own| own == files_id))
    }

    fn mark_as_original(&mut self, _: u64) -> io::Result<i64> {
        Ok(1 + self.contents().copies)
    }

    fn note_served(&mut self, _: u64) -> io::Result<()> {
        Ok(())
    }
}
