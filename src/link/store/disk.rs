//! The files under the vault, behind a trait so that tests can lose unsynced writes.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::StoreError;
use super::copy_marker::CopyMarker;
use super::room::Ballast;
use super::spares::Spares;
use qdistill_os as os;

/// The vault's files. Nothing is durable until `sync` has returned.
pub(super) trait Disk: Send {
    fn list(&mut self) -> io::Result<HashSet<String>>;
    /// Creates a file that will have `len` bytes. `write` adds them, in order.
    fn create(&mut self, name: &str, len: usize) -> io::Result<()>;
    fn len(&mut self, name: &str) -> io::Result<usize>;
    fn read(&mut self, name: &str, offset: usize, bytes: &mut [u8]) -> io::Result<()>;
    fn write(&mut self, name: &str, offset: usize, bytes: &[u8]) -> io::Result<()>;
    /// Overwrites a file durably, and removes it.
    fn shred(&mut self, name: &str) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
    /// Gives back the space that is kept only for speed.
    fn tidy(&mut self) -> io::Result<()> {
        Ok(())
    }
    fn free_bytes(&self) -> u64;
    /// Gives up the space that is kept for the ledger if the disk needs it, or takes that back.
    fn adjust_ballast(&mut self) {}

    /// Gives the store's identity, unless these are not the files that the ledger knew as
    /// `files_id`, or they have handed out keys more than `served` times.
    fn recognise(&mut self, files_id: i64, served: u64) -> io::Result<Option<i64>>;
    /// Gives these files a new identity.
    fn mark_as_original(&mut self, served: u64) -> io::Result<i64>;
    fn note_served(&mut self, served: u64) -> io::Result<()>;
}

pub(super) struct Folder {
    path: PathBuf,
    /// This lock is held for as long as the store is open.
    _lock: StoreLock,
    marker: CopyMarker,
    unsynced: HashMap<String, File>,
    has_new_names: bool,
    spares: Spares,
    ballast: Ballast,
}

/// The lock that keeps other processes out of a store.
struct StoreLock(File);

/// Closing the file is not enough: a child that another thread has just forked shares the lock until it
/// starts its program, and the store could not be opened again meanwhile.
impl Drop for StoreLock {
    fn drop(&mut self) {
        // If this fails, closing the file still releases the lock.
        let _ = self.0.unlock();
    }
}

/// Keeps a large erasure from holding more files open than the process may.
const MAX_UNSYNCED_FILES: usize = 64;

impl Folder {
    pub(super) fn lock(store: &Path) -> Result<Self, StoreError> {
        let path = store.join("vault");
        os::create_private_dir(&path)?;
        let lock = os::private_file().create(true).truncate(false).open(store.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError::Locked,
            TryLockError::Error(error) => error.into(),
        })?;
        // The folders may be new, and must outlast a power cut as their files do.
        for folder in fs::canonicalize(store)?.ancestors().take(3) {
            if let Ok(folder) = File::open(folder) {
                folder.sync_all()?;
            }
        }
        let mut ballast = Ballast::of(store);
        ballast.adjust();
        Ok(Self {
            ballast,
            path,
            _lock: StoreLock(lock),
            marker: CopyMarker::of(store),
            unsynced: HashMap::new(),
            has_new_names: false,
            spares: Spares::default(),
        })
    }

    /// Opens a file of this name for `len` bytes. After a crash a spare may be back under its old
    /// name, whatever it holds by then, and is shredded like any file that the ledger does not
    /// know.
    fn new_file(&mut self, name: &str, len: u64) -> io::Result<File> {
        let path = self.path.join(name);
        let Some((spare, spare_len)) = self.spares.take_for(name, len) else {
            return os::private_file().create_new(true).open(path);
        };
        if spare != name {
            if path.try_exists()? {
                return Err(io::ErrorKind::AlreadyExists.into());
            }
            fs::rename(self.path.join(spare), &path)?;
        }
        let file = os::private_file().open(path)?;
        if spare_len != len {
            file.set_len(len)?;
        }
        Ok(file)
    }

    fn keep_unsynced(&mut self, name: &str, file: File) -> io::Result<()> {
        self.unsynced.insert(name.into(), file);
        if self.unsynced.len() < MAX_UNSYNCED_FILES { Ok(()) } else { self.sync() }
    }
}

impl Disk for Folder {
    fn list(&mut self) -> io::Result<HashSet<String>> {
        let name =
            |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into());
        let names: HashSet<String> =
            fs::read_dir(&self.path)?.map(name).collect::<io::Result<_>>()?;
        Ok(names.into_iter().filter(|name| !self.spares.has(name)).collect())
    }

    fn create(&mut self, name: &str, len: usize) -> io::Result<()> {
        let file = self.new_file(name, len as u64)?;
        self.has_new_names = true;
        self.keep_unsynced(name, file)
    }

    fn len(&mut self, name: &str) -> io::Result<usize> {
        Ok(self.path.join(name).metadata()?.len() as usize)
    }

    fn read(&mut self, name: &str, offset: usize, bytes: &mut [u8]) -> io::Result<()> {
        File::open(self.path.join(name))?.read_exact_at(bytes, offset as u64)
    }

    fn write(&mut self, name: &str, offset: usize, bytes: &[u8]) -> io::Result<()> {
        let file = match self.unsynced.remove(name) {
            Some(file) => file,
            None => os::private_file().open(self.path.join(name))?,
        };
        file.write_all_at(bytes, offset as u64)?;
        self.keep_unsynced(name, file)
    }

    fn shred(&mut self, name: &str) -> io::Result<()> {
        self.unsynced.remove(name);
        let path = self.path.join(name);
        let mut reusable = None;
        // A file that came from elsewhere may be open to others.
        os::overwrite_if(&path, |file| {
            reusable = (file.mode() & 0o077 == 0 && file.nlink() == 1).then_some(file.len());
            true
        })?;
        match reusable {
            Some(len) if self.spares.keep(name, len) => Ok(()),
            _ => fs::remove_file(path),
        }
    }

    fn sync(&mut self) -> io::Result<()> {
        self.unsynced.drain().try_for_each(|(_, file)| file.sync_data())?;
        if std::mem::take(&mut self.has_new_names) {
            File::open(&self.path)?.sync_all()?;
        }
        Ok(())
    }

    fn tidy(&mut self) -> io::Result<()> {
        self.spares.take_all().try_for_each(|name| fs::remove_file(self.path.join(name)))
    }

    fn free_bytes(&self) -> u64 {
        self.ballast.free_bytes()
    }

    fn adjust_ballast(&mut self) {
        self.ballast.adjust();
    }

    fn recognise(&mut self, files_id: i64, served: u64) -> io::Result<Option<i64>> {
        self.marker.recognise(files_id, served)
    }

    fn mark_as_original(&mut self, served: u64) -> io::Result<i64> {
        self.marker.replace(served)
    }

    fn note_served(&mut self, served: u64) -> io::Result<()> {
        self.marker.advance(served)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // The next start removes what is left.
        let _ = self.tidy();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_closed_store_is_free_although_a_child_still_has_its_lock_file_open() {
        let store = tempfile::tempdir().unwrap();
        let folder = Folder::lock(store.path()).unwrap();
        let _inherited = folder._lock.0.try_clone().unwrap();
        assert!(matches!(Folder::lock(store.path()), Err(StoreError::Locked)));
        drop(folder);
        assert!(Folder::lock(store.path()).is_ok());
    }
}
