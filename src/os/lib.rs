//! The few services that qdistill needs from the operating system, mostly to protect secrets.

mod owner;

use std::fs::{DirBuilder, File, Metadata, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use rustix::fs::OFlags;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub use owner::{OwnedFolder, Owner, append};

/// Keeps this process's memory out of core dumps.
pub fn forbid_core_dumps() -> io::Result<()> {
    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?;
    // A dump handler behind a pipe ignores the limit, but not this.
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;
    Ok(())
}

/// Raises the limit on open files as far as allowed: the usual 1,024 is below the limit on connections.
pub fn allow_many_files() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!("the limit on open files cannot be raised: {error}");
    }
}

/// How many files this process may have open.
pub fn open_file_limit() -> usize {
    getrlimit(Resource::Nofile)
        .current
        .and_then(|limit| limit.try_into().ok())
        .unwrap_or(usize::MAX)
}

/// The bytes that this process may map, if they are limited.
pub fn memory_limit() -> Option<u64> {
    [Resource::As, Resource::Data].into_iter().filter_map(|kind| getrlimit(kind).current).min()
}

/// Creates a folder, and any above it, for its owner alone.
pub fn create_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Options under which a new file is for its owner alone.
pub fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}

/// Writes a new private file durably. It replaces nothing, and leaves nothing if it fails.
pub fn write_new(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = private_file().create_new(true).open(path)?;
    let written = file.write_all(bytes).and_then(|()| file.sync_all());
    if written.is_err() {
        // The write's error is the one to report.
        let _ = std::fs::remove_file(path);
    }
    written
}

/// Overwrites a file with zeros, durably, and then removes it. A symbolic link is an error.
pub fn shred(path: &Path) -> io::Result<()> {
    overwrite_if(path, |_| true)?;
    std::fs::remove_file(path)
}

/// Erases a file as [`shred`] does, for a path that the operator chose. A symbolic link is removed,
/// and its target is overwritten.
pub fn shred_through_links(path: &Path) -> io::Result<()> {
    overwrite_if(&path.canonicalize()?, |_| true)?;
    std::fs::remove_file(path)
}

/// Overwrites a file with zeros, durably, if the one that was opened `is_meant`. Says whether it was.
pub fn overwrite_if(path: &Path, is_meant: impl FnOnce(&Metadata) -> bool) -> io::Result<bool> {
    // A link could lead anywhere, and opening a pipe would wait for a reader.
    let flags = (OFlags::NOFOLLOW | OFlags::NONBLOCK).bits().cast_signed();
    let mut file = File::options().write(true).custom_flags(flags).open(path)?;
    let opened = file.metadata()?;
    if !is_meant(&opened) {
        return Ok(false);
    }
    let zeros = [0; 1 << 16];
    let mut left = opened.len();
    while left > 0 {
        let count = left.min(zeros.len() as u64);
        file.write_all(&zeros[..count as usize])?;
        left -= count;
    }
    file.sync_data()?;
    Ok(true)
}

/// Lists a folder and everything below it.
pub fn tree(root: &Path) -> Vec<PathBuf> {
    let entries = root.read_dir().into_iter().flatten().flatten();
    let below = entries.flat_map(|entry| match entry.file_type() {
        Ok(kind) if kind.is_dir() => tree(&entry.path()),
        _ => vec![entry.path()],
    });
    below.chain([root.into()]).collect()
}

/// Makes a token that identifies a file in its present state. The size is left out, since in some
/// formats it reveals the number of ones.
pub fn token_of(file: &Metadata) -> Vec<u8> {
    let born = file.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    let born = born.unwrap_or_default().as_nanos() as i64;
    [file.ino() as i64, born, file.mtime(), file.mtime_nsec()].map(i64::to_le_bytes).concat()
}
