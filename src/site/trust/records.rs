//! The node's own records: the certificates that it issued, and those that it revoked.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Certificate;
use super::files::{WatchedFile, parse_certificates};
use super::revoked::Revoked;
use crate::Config;

/// The node's record files, each of which is read again when it changes.
pub(super) struct Records {
    pub(super) revoked: WatchedFile<Revoked>,
    pub(super) issued: WatchedFile<Vec<Certificate>>,
    /// The certificates that the commands use as clients. The daemon only looks at their dates.
    pub(super) clients: Vec<WatchedFile<Vec<Certificate>>>,
}

impl Records {
    pub(super) fn new(config: &Config) -> Self {
        let watch = |path: &Path| WatchedFile::new(path, parse_certificates);
        let clients = [&config.client.application, &config.client.device].into_iter().flatten();
        Self {
            revoked: WatchedFile::new(&config.tls.revoked, Revoked::parse),
            issued: watch(&issued_file(config)),
            clients: clients.map(|pair| watch(&pair.cert)).collect(),
        }
    }

    pub(super) fn revoked(&self) -> io::Result<Arc<Revoked>> {
        self.revoked.get()
    }
}

pub(super) fn issued_file(config: &Config) -> PathBuf {
    config.tls.revoked.with_file_name("issued.txt")
}
