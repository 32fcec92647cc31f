//! Telling a store from a copy of it, by marks that `chown`, `chmod` and relabelling leave alone.
//!
//! The copy marker is an empty file named `served-N`, which is renamed whenever held keys are
//! handed out. A copy has other inodes. Files that are put back in place keep theirs, but then the
//! marker's name is ahead of the ledger's count, or the marker is a new file.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use sha2::{Digest, Sha256};

use qdistill_os as os;

const PREFIX: &str = "served-";

pub(super) struct CopyMarker {
    store: PathBuf,
    /// The count in its name, once it has been found or made.
    served: u64,
}

impl CopyMarker {
    pub(super) fn of(store: &Path) -> Self {
        Self { store: store.into(), served: 0 }
    }

    /// Gives the store's identity if these are the files that the ledger knew as `files_id`, and
    /// nothing was served since its count. A power cut may have left the marker's name behind that
    /// count, but never ahead.
    pub(super) fn recognise(&mut self, files_id: i64, served: u64) -> io::Result<Option<i64>> {
        let counts = self.counts()?;
        if counts.iter().any(|&count| count > served) {
            return Ok(None);
        }
        for count in counts {
            if self.identity(count)? == files_id {
                self.served = count;
                return Ok(Some(files_id));
            }
        }
        (self.identity_in_version_1()? == files_id).then(|| self.replace(served)).transpose()
    }

    /// Makes a new marker in place of any other, and gives the store's new identity.
    pub(super) fn replace(&mut self, served: u64) -> io::Result<i64> {
        self.counts()?.into_iter().try_for_each(|count| fs::remove_file(self.path(count)))?;
        os::write_new(&self.path(served), &[])?;
        File::open(&self.store)?.sync_all()?;
        self.served = served;
        self.identity(served)
    }

    /// Renames the marker. That needs no sync, since a name that a power cut takes back only fails
    /// to show a later restore.
    pub(super) fn advance(&mut self, served: u64) -> io::Result<()> {
        fs::rename(self.path(self.served), self.path(served))?;
        self.served = served;
        Ok(())
    }

    fn path(&self, count: u64) -> PathBuf {
        self.store.join(format!("{PREFIX}{count}"))
    }

    fn counts(&self) -> io::Result<Vec<u64>> {
        let mut counts = Vec::new();
        for entry in fs::read_dir(&self.store)? {
            let name = entry?.file_name();
            let count = name.to_str().and_then(|name| name.strip_prefix(PREFIX)?.parse().ok());
            counts.extend(count.filter(|&count| self.path(count).ends_with(&name)));
        }
        Ok(counts)
    }

    fn identity(&self, count: u64) -> io::Result<i64> {
        let marker = self.path(count).metadata()?;
        let (lock, ledger) = self.lock_and_ledger()?;
        // Inodes are reused, so a file system that keeps no birth times leaves only the change
        // time.
        let changed = if birth(&marker) == 0 { change(&lock) } else { [0; 2] };
        let marks = [marker.ino(), birth(&marker), ledger.ino(), birth(&ledger)];
        Ok(digest(&[&marks[..], &changed].concat()))
    }

    fn identity_in_version_1(&self) -> io::Result<i64> {
        let (lock, ledger) = self.lock_and_ledger()?;
        let [seconds, nanoseconds] = change(&lock);
        Ok(digest(&[lock.ino(), seconds, nanoseconds, ledger.ino(), birth(&ledger)]))
    }

    fn lock_and_ledger(&self) -> io::Result<(Metadata, Metadata)> {
        Ok((self.store.join("lock").metadata()?, self.store.join("ledger.sqlite").metadata()?))
    }
}

fn birth(file: &Metadata) -> u64 {
    let born = file.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    born.unwrap_or_default().as_nanos() as u64
}

fn change(file: &Metadata) -> [u64; 2] {
    [file.ctime() as u64, file.ctime_nsec() as u64]
}

fn digest(marks: &[u64]) -> i64 {
    let bytes: Vec<u8> = marks.iter().flat_map(|mark| mark.to_le_bytes()).collect();
    i64::from_le_bytes(Sha256::digest(bytes).as_chunks().0[0])
}
