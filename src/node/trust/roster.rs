//! The node's own records: the certificates that it issued, and those that it revoked.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Certificate;
use super::files::{Watched, parse_certificates};
use crate::node::Config;

pub(super) struct Roster {
    pub(super) revoked: Watched<HashSet<String>>,
    pub(super) issued: Watched<Vec<Certificate>>,
    /// Those that the commands act with. The daemon only looks at their dates.
    pub(super) clients: Vec<Watched<Vec<Certificate>>>,
}

impl Roster {
    pub(super) fn new(config: &Config) -> Self {
        let watch = |path: &Path| Watched::new(path, parse_certificates);
        let clients = [&config.client.application, &config.client.device].into_iter().flatten();
        Self {
            revoked: Watched::new(&config.tls.revoked, parse_fingerprints),
            issued: watch(&issued_file(config)),
            clients: clients.map(|pair| watch(&pair.cert)).collect(),
        }
    }

    /// The revoked fingerprints.
    pub(super) fn revoked(&self) -> io::Result<Arc<HashSet<String>>> {
        self.revoked.get()
    }
}

pub(super) fn issued_file(config: &Config) -> PathBuf {
    config.tls.revoked.with_file_name("issued.txt")
}

fn parse_fingerprints(bytes: &[u8]) -> Result<HashSet<String>, String> {
    // In UTF-16 no fingerprint would match, and all would be let in.
    let text = str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
    let words = text.ok_or("it is not UTF-8 text")?.split_whitespace();
    Ok(words.map(|word| word.trim_start_matches('\u{feff}').to_ascii_lowercase()).collect())
}
