//! The last of a disk, which is kept for the ledger so that stored key can still be served.

use std::fs;
use std::path::{Path, PathBuf};

use qdistill_os as os;

/// No batch and no relay message takes the free space below this.
pub(crate) const DISK_RESERVE: u64 = 512 << 10;

/// No line of the journal takes it below this. Here the ballast is given up.
const LAST_RESERVE: u64 = 256 << 10;

const BALLAST_BYTES: u64 = 256 << 10;

/// A file of zeros, whose space the ledger gets if another program fills the disk.
pub(super) struct Ballast {
    store: PathBuf,
    state: State,
}

#[derive(PartialEq)]
enum State {
    Held,
    GivenUp,
    /// It could not be written although there was room, and the store does without.
    Failed,
}

impl Ballast {
    pub(super) fn of(store: &Path) -> Self {
        let mut ballast = Self { store: store.into(), state: State::GivenUp };
        if ballast.path().metadata().is_ok_and(|file| file.len() == BALLAST_BYTES) {
            ballast.state = State::Held;
        }
        ballast
    }

    /// Gives up its space if the disk needs it, and takes it back once there is room.
    pub(super) fn adjust(&mut self) {
        let free = free_bytes(&self.store);
        match self.state {
            State::Held if free < LAST_RESERVE => {
                let _ = fs::remove_file(self.path());
                self.state = State::GivenUp;
            }
            State::GivenUp if free >= DISK_RESERVE + BALLAST_BYTES => {
                // A crash may have left a part of one.
                let _ = fs::remove_file(self.path());
                let written = os::write_new(&self.path(), &vec![0; BALLAST_BYTES as usize]);
                self.state = if written.is_ok() { State::Held } else { State::Failed };
            }
            _ => {}
        }
    }

    /// Gives the disk's free space, without the space that the ballast has given up.
    pub(super) fn free_bytes(&self) -> u64 {
        let owed = if self.state == State::GivenUp { BALLAST_BYTES } else { 0 };
        free_bytes(&self.store).saturating_sub(owed)
    }

    fn path(&self) -> PathBuf {
        self.store.join("reserve")
    }
}

/// Says whether the journal in a store's `folder` may grow by `bytes`.
pub fn has_room_for_journal(folder: &Path, bytes: u64) -> bool {
    free_bytes(folder) >= LAST_RESERVE + bytes
}

/// A file system that does not say is taken to have room.
fn free_bytes(folder: &Path) -> u64 {
    let disk = rustix::fs::statvfs(folder).ok().filter(|disk| disk.f_blocks > 0);
    disk.map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))
}
