//! Where an input is: at a path, or already in memory.

use std::fs::{self, File};
use std::io::{Cursor, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use prost::bytes::Bytes;

use super::{Cause, InputError};

/// A path to read, or a file's contents in memory.
#[derive(Clone)]
pub struct Origin {
    /// For contents in memory, the path only gives the extension, and names them in messages.
    pub path: PathBuf,
    pub contents: Option<Bytes>,
}

impl Origin {
    /// Whether both are one input. Symbolic links and other spellings of a path lead to the same
    /// inode.
    pub fn is_same(&self, other: &Self) -> bool {
        let inode = |path| fs::metadata(path).ok().map(|metadata| (metadata.dev(), metadata.ino()));
        match (&self.contents, &other.contents) {
            (None, None) => inode(&self.path).is_some_and(|ours| inode(&other.path) == Some(ours)),
            (Some(ours), Some(theirs)) => ours.as_ptr_range() == theirs.as_ptr_range(),
            _ => false,
        }
    }

    /// Whether it can be read again, as a pipe cannot.
    pub fn lasts(&self) -> bool {
        self.contents.is_some() || self.path.is_file() || self.path.is_dir()
    }

    /// The size of a file, which a pipe does not have.
    pub(super) fn size(&self) -> Option<u64> {
        match &self.contents {
            Some(contents) => Some(contents.len() as u64),
            None => {
                fs::metadata(&self.path).ok().filter(fs::Metadata::is_file).map(|file| file.len())
            }
        }
    }

    pub(super) fn open(&self) -> Result<Box<dyn Read>, InputError> {
        Ok(match &self.contents {
            Some(contents) => Box::new(Cursor::new(contents.clone())),
            None => {
                Box::new(File::open(&self.path).map_err(|error| Cause::Io(error).at(&self.path))?)
            }
        })
    }
}

impl<P: AsRef<Path> + ?Sized> From<&P> for Origin {
    fn from(path: &P) -> Self {
        Self { path: path.as_ref().into(), contents: None }
    }
}
