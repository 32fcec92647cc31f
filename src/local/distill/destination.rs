//! The files that a distilled block is written to: two keys, and perhaps a transcript.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::job::Finished;
use qdistill_core::protocol::{Disclosure, DistilledKey, PublicRecord, Role};
use qdistill_os as os;

/// How an earlier transcript is told from other files.
const TRANSCRIPT_START: &[u8] = b"{\"test_mask\":";

/// Paths at which nothing of value lay when they were checked.
pub struct Destination {
    keys: Option<[PathBuf; 2]>,
    transcript: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub enum DestinationError {
    #[error("{} already exists, and is never overwritten", .0.display())]
    KeyExists(PathBuf),
    #[error("{} is not a transcript, and is never overwritten", .0.display())]
    NotATranscript(PathBuf),
    #[error("cannot write {}: {}", .0.display(), .1)]
    CannotWrite(PathBuf, io::Error),
}

impl Destination {
    /// Refuses, before any work, to write over a key or over anything but an earlier transcript.
    pub fn new(folder: Option<&Path>, transcript: Option<&Path>) -> Result<Self, DestinationError> {
        let keys =
            folder.map(|folder| Role::BOTH.map(|role| folder.join(format!("{}.key", role.name()))));
        if let Some(taken) = keys.iter().flatten().find(|path| path.symlink_metadata().is_ok()) {
            return Err(DestinationError::KeyExists(taken.clone()));
        }
        if let Some(path) = transcript {
            let start = start_of(path).map_err(cannot_write(path))?;
            if keys.iter().flatten().any(|key| key == path) || !TRANSCRIPT_START.starts_with(&start)
            {
                return Err(DestinationError::NotATranscript(path.into()));
            }
        }
        Ok(Self { keys, transcript: transcript.map(Into::into) })
    }

    /// The keys' folder must exist by now.
    pub fn write(&self, finished: &Finished) -> Result<(), DestinationError> {
        if let Some(path) = &self.transcript {
            write_transcript(path, &finished.record).map_err(cannot_write(path))?;
        }
        self.keys
            .as_ref()
            .zip(finished.keys.as_ref())
            .map_or(Ok(()), |(paths, keys)| write_keys(paths, keys))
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
