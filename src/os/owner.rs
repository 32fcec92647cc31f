//! Lets root write in the folder of the daemon's user. What root makes there must belong to that
//! user, and no symbolic link that the user planted may lead root anywhere else.

use std::fs::{File, Metadata, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown, lchown};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD, Mode, OFlags, accessat, mkdirat, openat, unlinkat};
use rustix::process::{getegid, geteuid, getgroups};

/// An open folder, whose owner gets whatever root makes in it.
pub struct OwnedFolder(File);

/// A user other than root, whose files root is about to change.
pub struct Owner {
    uid: u32,
    gid: u32,
    /// The part of the path that exists, or the first link on it that is not root's.
    place: PathBuf,
    /// The deepest folder on the path that, like all above it, belongs to root. The user has no
    /// control over it.
    above: PathBuf,
}

impl OwnedFolder {
    /// Creates the folder, and any above it, if it is not there.
    pub fn open(path: &Path) -> io::Result<Self> {
        let path = &std::path::absolute(Path::new(".").join(path))?;
        refuse_planted(path)?;
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
        match (rustix::fs::open(path, flags, Mode::empty()), path.parent().zip(path.file_name())) {
            (Err(rustix::io::Errno::NOENT), Some((above, name))) => {
                let above = Self::open(above)?;
                match mkdirat(&above.0, name, Mode::RWXU) {
                    // Another command was faster.
                    Err(rustix::io::Errno::EXIST) if path.is_dir() => return Self::open(path),
                    made => made?,
                }
                let made = openat(&above.0, name, flags | OFlags::NOFOLLOW, Mode::empty())?.into();
                above.give_to_owner(&made)?;
                Ok(Self(made))
            }
            (opened, _) => Ok(Self(opened?.into())),
        }
    }

    /// Writes a new private file durably. It replaces nothing, and leaves nothing if it fails.
    pub fn write_new(&self, name: &Path, bytes: &[u8]) -> io::Result<()> {
        let mut file = self.file(name, OFlags::CREATE | OFlags::EXCL)?;
        let written = self.give_to_owner(&file).and_then(|()| file.write_all(bytes));
        written.and_then(|()| file.sync_all()).inspect_err(|_| {
            // The write's error is the one to report.
            let _ = unlinkat(&self.0, name, AtFlags::empty());
        })
    }

    fn file(&self, name: &Path, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::WRONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        Ok(openat(&self.0, name, flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    fn give_to_owner(&self, made: &File) -> io::Result<()> {
        let folder = self.0.metadata()?;
        // Where all may write, as in /tmp, the folder's owner has no claim.
        let is_shared = folder.mode() & 0o1002 == 0o1002;
        if !geteuid().is_root()
            || is_shared
            || (folder.uid(), folder.gid()) == (0, getegid().as_raw())
        {
            return Ok(());
        }
        fchown(made, Some(folder.uid()), Some(folder.gid()))
    }
}

/// Adds durably to a file that holds no secret. A new one can be read by all who can read its folder.
pub fn append(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let is_link = path.is_symlink();
    refuse_planted(path)?;
    let path = &if is_link { path.canonicalize()? } else { path.into() };
    let (above, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::IsADirectory)?;
    let folder = OwnedFolder::open(above)?;
    let name = Path::new(name);
    let mut file = match folder.file(name, OFlags::APPEND | OFlags::CREATE | OFlags::EXCL) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            folder.file(name, OFlags::APPEND)?
        }
        made => {
            let made = made?;
            let above = folder.0.metadata()?;
            folder.give_to_owner(&made)?;
            // In a folder of root's, such as one under /etc, the daemon is not the owner.
            if above.uid() == 0 {
                made.set_permissions(Permissions::from_mode(0o600 | above.mode() & 0o044))?;
            }
            made
        }
    };
    let opened = file.metadata()?;
    if !opened.is_file()
        || (geteuid().is_root() && opened.nlink() > 1 && opened.uid() != folder.0.metadata()?.uid())
    {
        return Err(io::Error::other(
            "it is no ordinary file, or is a hard link to another user's",
        ));
    }
    file.write_all(bytes)?;
    file.sync_all()?;
    folder.0.sync_all()
}

impl Owner {
    /// Finds the user who owns `folder`, or would own it once it is made. It gives `None` unless
    /// this process is root and that user is someone else.
    pub fn of(folder: &Path) -> io::Result<Option<Self>> {
        if !geteuid().is_root() {
            return Ok(None);
        }
        let mut found = None;
        let mut above = PathBuf::new();
        let mut is_roots = true;
        for (place, meta) in existing_ancestors(folder)? {
            let is_planted = meta.is_symlink() && meta.uid() != 0;
            let meta = if meta.is_symlink() && !is_planted { place.metadata()? } else { meta };
            is_roots &= meta.uid() == 0;
            if is_roots {
                above.clone_from(&place);
            }
            found = Some(Self { uid: meta.uid(), gid: meta.gid(), place, above: above.clone() });
            if is_planted {
                break;
            }
        }
        Ok(found.filter(|owner| owner.uid != 0))
    }

    /// Runs `work`, which writes only within `folder` and `beside`, with no more than the owner's rights.
    /// No other thread may be running.
    pub fn act<T>(&self, folder: &Path, beside: &Path, work: impl FnOnce() -> T) -> io::Result<T> {
        let groups: Vec<u32> = getgroups()?.iter().map(|group| group.as_raw()).collect();
        let gid = getegid().as_raw();
        let above = Path::new("/").join(&self.above);
        let switched = switch(self.uid, self.gid, &[self.gid]);
        if switched.is_ok() && accessat(CWD, above, Access::EXEC_OK, AtFlags::EACCESS).is_ok() {
            let result = work();
            return switch(0, gid, &groups).map(|()| result);
        }
        // The owner cannot get there by this path, as with a container's volume seen from its host.
        switch(0, gid, &groups)
            .or_else(|error| if geteuid().is_root() { Ok(()) } else { Err(error) })?;
        let present = || {
            let paths = [folder, beside].into_iter().flat_map(super::tree);
            paths.filter(|path| path.symlink_metadata().is_ok())
        };
        let before: Vec<_> = present().collect();
        before.iter().try_for_each(|path| refuse_planted(path))?;
        let result = work();
        let above = existing_ancestors(folder)?.into_iter().map(|(place, _)| place);
        let made = above.filter(|place| place.starts_with(&self.place) && *place != self.place);
        for path in made.chain(present().filter(|path| !before.contains(path))) {
            lchown(path, Some(self.uid), Some(self.gid))?;
        }
        Ok(result)
    }
}

/// Sets the effective user and groups of a process whose real user is root.
#[allow(unsafe_code)]
fn switch(uid: u32, gid: u32, groups: &[u32]) -> io::Result<()> {
    // SAFETY: the only pointer is to `groups`, with its length, and is only read during the call.
    let is_done = unsafe {
        libc::seteuid(0) == 0
            && libc::setgroups(groups.len() as _, groups.as_ptr()) == 0
            && libc::setegid(gid) == 0
            && libc::seteuid(uid) == 0
    };
    // A change of user resets the ban on dumps.
    if is_done { super::forbid_core_dumps() } else { Err(io::Error::last_os_error()) }
}

/// Refuses a path through a planted symbolic link. Root follows only its own links, and those that
/// lead to what their owner owns anyway.
fn refuse_planted(path: &Path) -> io::Result<()> {
    let is_planted = |(place, meta): &(PathBuf, Metadata)| {
        let is_own = || place != path && place.metadata().is_ok_and(|end| end.uid() == meta.uid());
        geteuid().is_root() && meta.is_symlink() && meta.uid() != 0 && !is_own()
    };
    match existing_ancestors(path)?.into_iter().find(is_planted) {
        None => Ok(()),
        Some((link, _)) => Err(io::Error::other(format!(
            "{} is another user's symbolic link, which root does not follow: run this as that user",
            link.display()
        ))),
    }
}

/// The ancestors of `path` that exist, itself included, shortest first.
fn existing_ancestors(path: &Path) -> io::Result<Vec<(PathBuf, Metadata)>> {
    let path = std::path::absolute(path)?;
    let places: Vec<&Path> = path.ancestors().collect();
    let step = |place: &Path| Some((place.into(), place.symlink_metadata().ok()?));
    Ok(places.into_iter().rev().map_while(step).collect())
}
