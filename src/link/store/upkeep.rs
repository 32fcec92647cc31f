//! What an operator does to the folder of a store that is not open: erasing it, and changing the
//! key that it is sealed under.

use std::fs;
use std::path::{Path, PathBuf};

use super::disk::Folder;
use super::{Result, StoreKey, Wrapper, seal};
use qdistill_os as os;

/// A store's folder, which no daemon can open meanwhile.
pub struct Closed {
    path: PathBuf,
    _lock: Folder,
}

impl Closed {
    /// Says whether `folder` has any part of a store.
    pub fn is_in(folder: &Path) -> bool {
        ["vault", "ledger.sqlite", seal::FILE].iter().any(|name| folder.join(name).exists())
    }

    pub fn is_sealed(folder: &Path) -> bool {
        folder.join(seal::FILE).exists()
    }

    pub fn lock(folder: &Path) -> Result<Self> {
        Ok(Self { path: folder.into(), _lock: Folder::lock(folder)? })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Wraps the store's own `key` under another of the operator's. A crash leaves the old or the
    /// new.
    pub fn reseal(&self, key: &StoreKey, wrapper: &dyn Wrapper) -> Result<()> {
        key.save(&self.path, wrapper)
    }

    /// Overwrites and removes every file but those that are `kept`. After a crash it can be done
    /// again.
    pub fn erase(self, is_kept: impl Fn(&Path) -> bool) -> Result<()> {
        let mut paths = os::tree(&self.path);
        paths.retain(|path| *path != self.path && !is_kept(path));
        // Until the lock's file goes, no daemon can take what is left for a store.
        paths.sort_by_key(|path| *path == self.path.join("lock"));
        for path in paths {
            let kind = path.symlink_metadata()?.file_type();
            if kind.is_dir() {
                fs::remove_dir(&path)?;
            } else if kind.is_file() {
                os::shred(&path)?;
            } else if path.is_dir() {
                let fault =
                    format!("{} is a link to a folder, which is not followed", path.display());
                return Err(std::io::Error::other(fault).into());
            } else {
                fs::remove_file(&path)?;
            }
        }
        Ok(fs::File::open(&self.path)?.sync_all()?)
    }
}
