//! The few things asked of the operating system, mostly on behalf of secrets.

#[cfg(feature = "daemon")]
mod owner;

use std::fs::{DirBuilder, File, Metadata, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

#[cfg(feature = "daemon")]
pub(crate) use owner::{OwnedFolder, Owner, append};

/// Keeps this process's memory out of core dumps.
pub(crate) fn forbid_core_dumps() -> io::Result<()> {
    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?;
    // A dump handler behind a pipe ignores the limit, but not this.
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;
    Ok(())
}

/// Raises the limit on open files as far as allowed: the usual 1,024 is below the limit on connections.
pub(crate) fn allow_many_files() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!("the limit on open files cannot be raised: {error}");
    }
}

pub(crate) fn open_file_limit() -> usize {
    getrlimit(Resource::Nofile)
        .current
        .and_then(|limit| limit.try_into().ok())
        .unwrap_or(usize::MAX)
}

/// Has the allocator keep freed pages for ten seconds instead of one, unless the environment says
/// otherwise. The next long block then finds them, instead of faulting in fresh ones.
#[cfg(feature = "daemon")]
#[allow(unsafe_code)]
pub(crate) fn keep_freed_pages() {
    /// `mi_option_purge_delay`, which the bindings leave out.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    // SAFETY: it takes no pointer, and is called before any other thread could read the option.
    unsafe { libmimalloc_sys::mi_option_set_default(PURGE_DELAY, 10_000) }
}

/// The bytes that this process may map, if they are limited.
pub(crate) fn memory_limit() -> Option<u64> {
    [Resource::As, Resource::Data].into_iter().filter_map(|kind| getrlimit(kind).current).min()
}

/// Under a limit on memory, has both allocators reserve no more addresses than they use.
#[cfg(feature = "daemon")]
#[allow(unsafe_code)]
pub(crate) fn spare_address_space() {
    /// `mi_option_arena_reserve`, which the bindings leave out.
    const ARENA_RESERVE: libmimalloc_sys::mi_option_t = 23;
    if memory_limit().is_none() {
        return;
    }
    // SAFETY: it takes no pointer, and a thread that still reads the old value only reserves more.
    unsafe { libmimalloc_sys::mi_option_set(ARENA_RESERVE, 0) };
    // SAFETY: it takes no pointer, and may be called at any time.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1)
    };
}

/// Creates a folder, and any above it, for its owner alone.
pub(crate) fn create_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Options under which a new file is for its owner alone.
pub(crate) fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}

/// Writes a new private file durably. It replaces nothing, and leaves nothing if it fails.
pub(crate) fn write_new(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = private_file().create_new(true).open(path)?;
    let written = file.write_all(bytes).and_then(|()| file.sync_all());
    if written.is_err() {
        // The write's error is the one to report.
        let _ = std::fs::remove_file(path);
    }
    written
}

/// Overwrites a file with zeros, durably, and then removes it. A symbolic link is an error.
pub(crate) fn shred(path: &Path) -> io::Result<()> {
    overwrite_if(path, |_| true)?;
    std::fs::remove_file(path)
}

/// As [`shred`], for a path that the operator chose: a link is removed, and its target overwritten.
pub(crate) fn shred_through_links(path: &Path) -> io::Result<()> {
    overwrite_if(&path.canonicalize()?, |_| true)?;
    std::fs::remove_file(path)
}

/// Overwrites a file with zeros, durably, if the one that was opened `is_meant`. Says whether it was.
pub(crate) fn overwrite_if(
    path: &Path,
    is_meant: impl FnOnce(&Metadata) -> bool,
) -> io::Result<bool> {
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

/// A folder and all below it.
pub(crate) fn tree(root: &Path) -> Vec<PathBuf> {
    let entries = root.read_dir().into_iter().flatten().flatten();
    let below = entries.flat_map(|entry| match entry.file_type() {
        Ok(kind) if kind.is_dir() => tree(&entry.path()),
        _ => vec![entry.path()],
    });
    below.chain([root.into()]).collect()
}
