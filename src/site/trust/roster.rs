//! The node's own records: the certificates that it issued, and those that it revoked.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Certificate;
use super::files::{Watched, parse_certificates};
use super::revoked::Revoked;
use crate::Config;

pub(super) struct Roster {
    pub(super) revoked: Watched<Revoked>,
    pub(super) issued: Watched<Vec<Certificate>>,
    /// Those that the commands act with. The daemon only looks at their dates.
    pub(super) clients: Vec<Watched<Vec<Certificate>>>,
}

impl Roster {
    pub(super) fn new(config: &Config) -> Self {
        let watch = |path: &Path| Watched::new(path, parse_certificates);
        let clients = [&config.client.application, &config.client.device].into_iter().flatten();
        Self {
            revoked: Watched::new(&config.tls.revoked, Revoked::parse),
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
