//! Keeps the watched folders apart from each other and from the node's own files, since the daemon
//! erases what it takes from them.

use std::collections::HashSet;
use std::path::{Component, Path, PathBuf};

use super::{Config, ConfigError};

impl Config {
    /// Checks the watched folders. `files` are all the files that the configuration names.
    pub(super) fn check_watched(&self, files: &[PathBuf]) -> Result<(), ConfigError> {
        let mut folders = HashSet::new();
        for folder in self.links.iter().filter_map(|link| Some(real(&link.watch()?.path))) {
            if folder.starts_with(real(&self.store)) {
                return Err(ConfigError::WatchInStore);
            }
            // Only a name with a number can pass for a batch's.
            let is_numbered =
                |file: &Path| super::name_of(file).contains(|c: char| c.is_ascii_digit());
            let is_at_risk = |file: &&PathBuf| {
                is_numbered(file) && !file.is_dir() && real(file).parent() == Some(&folder)
            };
            if let Some(file) = files.iter().find(is_at_risk) {
                return Err(ConfigError::FileInWatched(file.clone()));
            }
            if !folders.insert(folder) {
                return Err(ConfigError::WatchTwice);
            }
        }
        Ok(())
    }
}

/// Gives the one spelling of a path, whether or not it exists yet.
fn real(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.into());
    absolute.components().fold(PathBuf::new(), |mut so_far, part| {
        match part {
            Component::ParentDir => _ = so_far.pop(),
            _ => so_far.push(part),
        }
        so_far.canonicalize().unwrap_or(so_far)
    })
}
