//! The key files of a long run, which get their names only once all of the run has been read.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::Error;
use qdistill_core::protocol::DistilledKey;
use qdistill_os as os;

/// Alice's and Bob's key so far. Both are erased when this is dropped.
pub(super) struct StagedKeys(Vec<Staged>);

struct Staged {
    file: File,
    path: PathBuf,
    final_path: PathBuf,
}

impl StagedKeys {
    /// Makes an empty file beside each of the `paths`.
    pub(super) fn create(paths: [PathBuf; 2]) -> Result<Self, Error> {
        let mut staged = Self(Vec::new());
        for final_path in paths {
            let path = final_path.with_extension("part");
            let file =
                os::private_file().create_new(true).open(&path).map_err(|error| {
                    match error.kind() {
                        io::ErrorKind::AlreadyExists => Error::Input(format!(
                            "{} is left from a run that has not finished: erase it",
                            path.display()
                        )),
                        _ => cannot_write(&path, error),
                    }
                })?;
            staged.0.push(Staged { file, path, final_path });
        }
        Ok(staged)
    }

    pub(super) fn append(&mut self, keys: &[DistilledKey; 2]) -> Result<(), Error> {
        let mut sides = self.0.iter_mut().zip(keys);
        sides.try_for_each(|(side, key)| {
            side.file.write_all(key.expose_key()).map_err(|error| cannot_write(&side.path, error))
        })
    }

    /// Gives both files their names, or neither. No file is overwritten.
    pub(super) fn publish(mut self) -> Result<(), Error> {
        for (count, side) in self.0.iter().enumerate() {
            let taken = os::write_new(&side.final_path, &[]);
            let is_taken = taken.is_ok();
            let moved = taken
                .and_then(|()| side.file.sync_all())
                .and_then(|()| fs::rename(&side.path, &side.final_path));
            if let Err(error) = moved {
                // The first error is the one to report.
                let own = &self.0[..count + usize::from(is_taken)];
                own.iter().for_each(|done| drop(os::shred(&done.final_path)));
                return Err(cannot_write(&side.final_path, error));
            }
        }
        self.0.clear();
        Ok(())
    }
}

impl Drop for StagedKeys {
    fn drop(&mut self) {
        // Nothing more can be done about a file that will not go.
        self.0.iter().for_each(|side| drop(os::shred(&side.path)));
    }
}

fn cannot_write(path: &Path, error: io::Error) -> Error {
    Error::System(format!("cannot write {}: {error}", path.display()))
}
