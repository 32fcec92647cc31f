//! Taking batches from a folder into which a device drops files.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::driver::LinkHandle;
use super::{LinkConfig, NodeError};
use crate::input::{self, Format, Reading};
use crate::link::{Refusal, Request};
use crate::sys;

const POLL: Duration = Duration::from_millis(200);
/// A file that has not changed for this long is taken to be whole.
const SETTLE: Duration = Duration::from_secs(1);
/// Endings of files that are still being written, or were refused.
const LEFT_ALONE: [&str; 4] = ["tmp", "part", "partial", "rejected"];

pub(super) struct Watcher {
    folder: PathBuf,
    reading: Reading,
    invert: bool,
    link: LinkHandle,
    /// Each file's state, and since when it has had it. `None` marks one that needs no second look.
    seen: HashMap<PathBuf, (Stamp, Option<Instant>)>,
    /// The last reason for waiting, so that it is logged once.
    held_up: Option<String>,
}

/// Changes whenever a file does.
#[derive(Clone, Copy, PartialEq)]
struct Stamp([i64; 4]);

enum Fate {
    Taken,
    /// Its number is used, so it can never join a block, and it may be the input of a key.
    Spent(Refusal),
    Rejected(String),
    Wait(Refusal),
    Changed,
}

impl Watcher {
    /// `None` if the link watches no folder. The folder is made if need be.
    pub(super) fn new(config: &LinkConfig, link: LinkHandle) -> Result<Option<Self>, NodeError> {
        let Some(folder) = config.watch.clone() else { return Ok(None) };
        sys::create_private_dir(&folder).map_err(NodeError::in_file(&folder))?;
        let (reading, invert) = (config.watched().map_err(NodeError::Config)?, config.invert_bob);
        Ok(Some(Self { folder, reading, invert, link, seen: HashMap::new(), held_up: None }))
    }

    pub(super) async fn run(mut self, mut stopping: watch::Receiver<bool>) {
        while !*stopping.borrow() {
            let held_up = self.sweep(&stopping).await.err();
            if let Some(reason) = held_up.as_ref().filter(|_| held_up != self.held_up) {
                tracing::warn!("{}: files are left waiting: {reason}", self.folder.display());
            }
            self.held_up = held_up;
            tokio::select! {
                () = sleep(POLL) => {}
                _ = stopping.changed() => return,
            }
        }
    }

    /// Takes the files that have settled, by rising number. An error says why some must wait.
    async fn sweep(&mut self, stopping: &watch::Receiver<bool>) -> Result<(), String> {
        let folder = self.folder.clone();
        let files = blocking(move || list(&folder)).await.map_err(|error| error.to_string())?;
        self.seen.retain(|path, (stamp, _)| files.get(path) == Some(stamp));
        let mut settled = Vec::new();
        for (path, stamp) in files {
            let (_, since) = self.seen.entry(path.clone()).or_insert((stamp, Some(Instant::now())));
            if since.is_some_and(|since| since.elapsed() >= SETTLE) {
                settled.push((number_of(&path), path, stamp));
            }
        }
        settled.sort_by_key(|(number, ..)| *number);
        let mut outcome = Ok(());
        for (number, path, stamp) in settled.into_iter().take_while(|_| !*stopping.borrow()) {
            let name = path.display().to_string();
            let Some(number) = number else {
                tracing::warn!(
                    "{name} is left alone: name it by its batch number, as 17.csv or batch-17.bin"
                );
                self.seen.insert(path, (stamp, None));
                continue;
            };
            let dispose = match self.take(&path, number, stamp).await {
                Fate::Taken => erase,
                Fate::Spent(refusal) => {
                    tracing::warn!("{name} is erased: {refusal}");
                    erase
                }
                Fate::Rejected(cause) => {
                    tracing::error!("a file is set aside as .rejected: {cause}");
                    set_aside
                }
                // There may still be room for a later batch that the peer holds.
                Fate::Wait(refusal @ Refusal::QueueFull) => {
                    outcome = Err(refusal.to_string());
                    continue;
                }
                Fate::Wait(refusal) => return Err(refusal.to_string()),
                Fate::Changed => continue,
            };
            let file = path.clone();
            if let Err(error) = blocking(move || dispose(&file, stamp)).await {
                tracing::error!("{name} cannot be removed, and holds raw key: {error}");
                self.seen.insert(path, (stamp, None));
            }
        }
        outcome
    }

    async fn take(&self, path: &Path, number: u64, stamp: Stamp) -> Fate {
        let fate_of = |refusal| match refusal {
            Refusal::BatchUsed(_) => Fate::Spent(refusal),
            Refusal::Invalid(_) | Refusal::LengthsDiffer { .. } | Refusal::Unpaired { .. } => {
                Fate::Rejected(format!("{}: {refusal}", path.display()))
            }
            _ => Fate::Wait(refusal),
        };
        let admitted = self.link.ask(|reply| Request::Admit { number, reply }).await;
        // A used number does not make a file raw key: it is erased only if it reads as a batch.
        let spent = match admitted.map_err(fate_of) {
            Ok(()) => None,
            Err(spent @ Fate::Spent(_)) => Some(spent),
            Err(fate) => return fate,
        };
        let (file, reading) = (path.to_owned(), self.reading.clone());
        let read = blocking(move || {
            let input = input::read(&file, &reading, &mut |_, _| ());
            Ok((input, Stamp::of(&fs::symlink_metadata(&file)?)))
        });
        let mut input = match read.await {
            Ok((Ok(input), after)) if after == stamp => input,
            Ok((Err(error), after)) if after == stamp => return Fate::Rejected(error.to_string()),
            _ => return Fate::Changed,
        };
        if input::epoch_of(path).is_some() && input.format != Format::Qcrypto {
            let cause = "only a qcrypto epoch may be named by 8 hex digits; give it an extension";
            return Fate::Rejected(format!("{}: {cause}", path.display()));
        }
        if let Some(spent) = spent {
            return spent;
        }
        input.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        if self.invert {
            input.raw.invert();
        }
        let submit = |reply| Request::Submit { number, bits: input.raw, wait: false, reply };
        self.link.ask(submit).await.map_or_else(fate_of, |_| Fate::Taken)
    }
}

impl Stamp {
    fn of(file: &Metadata) -> Self {
        Self([file.ino() as i64, file.len() as i64, file.ctime(), file.ctime_nsec()])
    }

    fn is_at(self, path: &Path) -> bool {
        fs::symlink_metadata(path).is_ok_and(|file| Self::of(&file) == self)
    }

    /// Unlike the rest of the stamp, the inode outlasts overwriting.
    fn has_inode_at(self, path: &Path) -> bool {
        fs::symlink_metadata(path)
            .is_ok_and(|file| file.is_file() && file.ino() as i64 == self.0[0])
    }
}

/// Regular files only: erasing through a link would reach outside the folder.
fn list(folder: &Path) -> io::Result<BTreeMap<PathBuf, Stamp>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let (path, is_hidden) = (entry.path(), entry.file_name().as_encoded_bytes()[0] == b'.');
        let is_ours = path.extension().is_none_or(|end| LEFT_ALONE.iter().all(|left| end != *left));
        // A file may be gone by now, and an empty one is yet to be written.
        if let (true, Ok(file)) = (is_ours && !is_hidden, entry.metadata())
            && file.is_file()
            && file.len() > 0
        {
            files.insert(path, Stamp::of(&file));
        }
    }
    Ok(files)
}

/// A qcrypto epoch, or the decimal number that the name ends in before its extension.
fn number_of(path: &Path) -> Option<u64> {
    input::epoch_of(path).map(u64::from).or_else(|| {
        let stem = path.file_stem()?.to_str()?;
        stem.trim_start_matches(|c: char| !c.is_ascii_digit()).parse().ok()
    })
}

/// Erases the file that was read. Whatever has taken its place is left for the next sweep.
fn erase(path: &Path, stamp: Stamp) -> io::Result<()> {
    let mut is_same = None;
    let overwritten = sys::overwrite_if(path, |file| *is_same.insert(Stamp::of(file) == stamp));
    if !(is_same.unwrap_or_else(|| stamp.is_at(path)) && stamp.has_inode_at(path)) {
        return Ok(());
    }
    if let Err(error) = overwritten {
        tracing::warn!("{} cannot be overwritten, so it is only removed: {error}", path.display());
    }
    fs::remove_file(path)
}

/// Renames the file to the first free one of `NAME.rejected`, `NAME.2.rejected` and so on.
fn set_aside(path: &Path, stamp: Stamp) -> io::Result<()> {
    if !stamp.is_at(path) {
        return Ok(());
    }
    let mut count = 1u64;
    loop {
        let mut name = path.as_os_str().to_owned();
        name.push(if count == 1 { ".rejected".into() } else { format!(".{count}.rejected") });
        // An empty file claims the name, since not every file system can rename without replacing.
        match sys::private_file().create_new(true).open(&name) {
            Ok(_) => return fs::rename(path, &name).inspect_err(|_| drop(fs::remove_file(&name))),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => count += 1,
            Err(error) => return Err(error),
        }
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    spawn_blocking(work).await.map_err(io::Error::other)?
}
