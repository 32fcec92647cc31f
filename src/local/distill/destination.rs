//! The files that a distilled block is written to: two keys, and perhaps a transcript.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::job::{Finished, Job};
use super::{Distilled, Error, Input, Options, Watcher};
use qdistill_core::cores;
use qdistill_core::protocol::{Disclosure, DistilledKey, PublicRecord, Role};
use qdistill_core::wording::SettingName;
use qdistill_os as os;

/// An earlier transcript begins with these bytes, which tell it from other files.
const TRANSCRIPT_START: &[u8] = b"{\"test_mask\":";

/// Where the results of a block are written. By default nothing is.
#[derive(Debug, Clone, Default)]
pub struct Destination {
    /// The folder for `alice.key` and `bob.key`.
    pub folder: Option<PathBuf>,
    /// The file for all that was public, which is written even if the block is aborted.
    pub transcript: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum DestinationError {
    #[error(
        "{} already exists, and is never overwritten: choose another {}",
        .0.display(),
        SettingName("out")
    )]
    KeyExists(PathBuf),
    #[error("{} would overwrite {}, which is not a transcript", SettingName("transcript"), .0.display())]
    NotATranscript(PathBuf),
    #[error("cannot create the folder {}: {}", .0.display(), .1)]
    CannotCreate(PathBuf, io::Error),
    #[error("cannot write {}: {}", .0.display(), .1)]
    CannotWrite(PathBuf, io::Error),
}

/// Does what [`distill`](super::distill) does with Alice's and Bob's input, and also writes files.
///
/// A destination that cannot be used is refused before the input is spent.
pub fn distill_to(
    inputs: [Input; 2],
    options: &Options,
    destination: &Destination,
    watcher: &mut dyn Watcher,
) -> Result<Distilled, Error> {
    options.check()?;
    destination.check()?;
    let job = Job::read(inputs, options, watcher)?;
    destination.create_folder()?;
    let finished = job.run()?;
    // A caller that has given up must not find files afterwards.
    cores::checkpoint();
    destination.write(&finished)?;
    finished.into_key()
}

impl Destination {
    pub(super) fn key_paths_in(folder: &Path) -> [PathBuf; 2] {
        Role::BOTH.map(|role| folder.join(format!("{}.key", role.name())))
    }

    fn key_paths(&self) -> Option<[PathBuf; 2]> {
        self.folder.as_deref().map(Self::key_paths_in)
    }

    /// Refuses to write over a key, or over anything but an earlier transcript.
    pub(super) fn check(&self) -> Result<(), DestinationError> {
        let keys = self.key_paths();
        if let Some(taken) = keys.iter().flatten().find(|path| path.symlink_metadata().is_ok()) {
            return Err(DestinationError::KeyExists(taken.clone()));
        }
        if let Some(path) = &self.transcript {
            let start = start_of(path).map_err(cannot_write(path))?;
            if keys.iter().flatten().any(|key| key == path) || !TRANSCRIPT_START.starts_with(&start)
            {
                return Err(DestinationError::NotATranscript(path.clone()));
            }
        }
        Ok(())
    }

    pub(super) fn create_folder(&self) -> Result<(), DestinationError> {
        let Some(folder) = &self.folder else { return Ok(()) };
        os::create_private_dir(folder)
            .map_err(|cause| DestinationError::CannotCreate(folder.clone(), cause))
    }

    fn write(&self, finished: &Finished) -> Result<(), DestinationError> {
        if let Some(path) = &self.transcript {
            write_transcript(path, &finished.record).map_err(cannot_write(path))?;
        }
        match (self.key_paths(), &finished.keys) {
            (Some(paths), Some(keys)) => write_keys(&paths, keys),
            _ => Ok(()),
        }
    }
}

impl From<DestinationError> for Error {
    fn from(error: DestinationError) -> Self {
        match error {
            DestinationError::CannotWrite(..) => Self::System(error.to_string()),
            _ => Self::input(error),
        }
    }
}

/// Writes both keys or neither.
fn write_keys(paths: &[PathBuf; 2], keys: &[DistilledKey; 2]) -> Result<(), DestinationError> {
    let write = |side: usize| {
        os::write_new(&paths[side], keys[side].expose_key()).map_err(cannot_write(&paths[side]))
    };
    write(0)?;
    write(1).inspect_err(|_| {
        // The write's error is the one to report.
        let _ = os::shred(&paths[0]);
    })
}

fn start_of(path: &Path) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    if path.is_file() {
        File::open(path)?.take(TRANSCRIPT_START.len() as u64).read_to_end(&mut start)?;
    }
    Ok(start)
}

fn write_transcript(path: &Path, record: &PublicRecord) -> io::Result<()> {
    #[derive(serde::Serialize)]
    struct Transcript<'a> {
        test_mask: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        kept_mask: Option<String>,
        hash_seed: String,
        hash_bits: usize,
        messages: &'a [Disclosure],
    }
    let transcript = Transcript {
        test_mask: hex::encode(record.test_mask.to_packed()),
        kept_mask: record.kept_mask.as_ref().map(|mask| hex::encode(mask.to_packed())),
        hash_seed: hex::encode(record.hash_seed.to_packed()),
        hash_bits: record.hash_bits,
        messages: &record.messages,
    };
    fs::write(path, serde_json::to_string(&transcript)? + "\n")
}

fn cannot_write(path: &Path) -> impl Fn(io::Error) -> DestinationError {
    move |error| DestinationError::CannotWrite(path.into(), error)
}
