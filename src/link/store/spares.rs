//! Shredded files that wait to be filled again. That is much cheaper for a file system than
//! removing one file and making another, which a busy link would do several times a block.

const MAX_FILES: usize = 256;
const MAX_BYTES: u64 = 64 << 20;

/// The spare files and their lengths. Each holds only zeros, and keeps its old name, which the
/// ledger has forgotten.
#[derive(Default)]
pub(super) struct Spares {
    files: Vec<(String, u64)>,
}

impl Spares {
    /// Keeps a file as a spare, and says whether there was room.
    pub(super) fn keep(&mut self, name: &str, len: u64) -> bool {
        let bytes: u64 = self.files.iter().map(|(_, len)| len).sum();
        let has_room = self.files.len() < MAX_FILES && bytes + len <= MAX_BYTES;
        if has_room {
            self.files.push((name.into(), len));
        }
        has_room
    }

    /// Takes the file that has this name, since it would be in the way, or else one of about this
    /// length.
    pub(super) fn take_for(&mut self, name: &str, len: u64) -> Option<(String, u64)> {
        let namesake = self.files.iter().position(|file| file.0 == name);
        let similar = || self.files.iter().rposition(|file| file.1.abs_diff(len) <= len / 8);
        namesake.or_else(similar).map(|position| self.files.remove(position))
    }

    pub(super) fn take_all(&mut self) -> impl Iterator<Item = String> {
        self.files.drain(..).map(|(name, _)| name)
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.files.iter().any(|file| file.0 == name)
    }
}
