//! How far the reading of time tags has come.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// Counts the bytes of a recording's files as they are read. All its clones show the same counts,
/// on any thread.
#[derive(Debug, Clone, Default)]
pub struct TagProgress(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    read: AtomicU64,
    total: AtomicU64,
}

/// A reader whose bytes are counted.
pub(super) struct Counting<R> {
    reader: R,
    progress: TagProgress,
}

impl TagProgress {
    /// The bytes read and their total, which is 0 where a pipe leaves it unknown.
    pub fn bytes(&self) -> (u64, u64) {
        let read = self.0.read.load(Ordering::Relaxed);
        match self.0.total.load(Ordering::Relaxed) {
            0 => (read, 0),
            // A file may grow while it is read.
            total => (read, total.max(read)),
        }
    }

    /// Adds the size of a file that is going to be read.
    pub(super) fn expect(&self, bytes: u64) {
        self.0.total.fetch_add(bytes, Ordering::Relaxed);
    }

    pub(super) fn watch<R: Read>(&self, reader: R) -> Counting<R> {
        Counting { reader, progress: self.clone() }
    }
}

impl<R: Read> Read for Counting<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read(buffer)?;
        self.progress.0.read.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}
