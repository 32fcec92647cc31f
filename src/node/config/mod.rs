//! `qdistill.toml`. Unknown keys are errors, and paths are relative to the file.

mod link;
mod preparation;

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

pub(crate) use link::LinkConfig;
pub(in crate::node) use link::Watched;
pub(in crate::node) use preparation::Preparation;

use super::NodeError;
use crate::entropy::{self, Entropy};
use crate::input;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    /// Holds a folder for each link.
    pub(crate) store: PathBuf,
    /// A hardware generator to use instead of the operating system's.
    pub(crate) entropy: Option<PathBuf>,
    /// For each of the gRPC and REST listeners.
    #[serde(default = "value::<1024>")]
    pub(crate) max_connections: u64,
    /// For each link.
    #[serde(default = "value::<{ 256 << 20 }>")]
    pub(crate) max_journal_bytes: u64,
    pub(crate) listen: Listen,
    pub(crate) tls: Tls,
    #[serde(default)]
    pub(crate) client: Clients,
    #[serde(default, rename = "link")]
    pub(crate) links: Vec<LinkConfig>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Listen {
    pub(crate) grpc: String,
    pub(crate) rest: Option<String>,
    pub(crate) metrics: Option<String>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Tls {
    pub(crate) cert: PathBuf,
    pub(crate) key: PathBuf,
    /// Vouches for this node, its applications and its devices.
    pub(crate) ca: PathBuf,
    /// Only `cert issue` reads it.
    pub(crate) ca_key: Option<PathBuf>,
    pub(crate) crl: Option<PathBuf>,
    /// The list that `cert revoke` adds to.
    #[serde(default = "revoked_list")]
    pub(crate) revoked: PathBuf,
    /// Common names that get a role although their certificates name none.
    #[serde(default)]
    pub(crate) applications: Vec<String>,
    #[serde(default)]
    pub(crate) devices: Vec<String>,
}

/// Who the commands act as.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Clients {
    pub(crate) application: Option<KeyPair>,
    pub(crate) device: Option<KeyPair>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct KeyPair {
    pub(crate) cert: PathBuf,
    pub(crate) key: PathBuf,
}

impl Config {
    pub(crate) fn load(path: &Path) -> Result<Self, NodeError> {
        let text = read_text(path)?;
        let mut config: Self = toml::from_str(&text).map_err(NodeError::in_file(path))?;
        config.check().map_err(NodeError::in_file(path))?;
        config.resolve_paths(path.parent().unwrap_or(Path::new("")));
        Ok(config)
    }

    /// The named link or, with no name, the only one.
    pub(crate) fn link(&self, name: Option<&str>) -> Result<&LinkConfig, NodeError> {
        find_link(self.links.iter(), name)
            .map(|place| &self.links[place])
            .map_err(NodeError::Config)
    }

    pub(crate) fn store_of(&self, link: &LinkConfig) -> PathBuf {
        self.store.join(&link.name)
    }

    pub(super) fn open_entropy(&self) -> Result<Arc<dyn Entropy>, NodeError> {
        Ok(match &self.entropy {
            Some(path) => Arc::new(entropy::Device::open(path).map_err(|error| {
                // A device may appear later, and a service manager retries only what is not a wrong setting.
                let kind = if error.is_absent() { NodeError::System } else { NodeError::Config };
                kind(format!("{}: {error}", path.display()))
            })?),
            None => Arc::new(entropy::System),
        })
    }

    fn check(&self) -> Result<(), String> {
        in_range("max_connections", self.max_connections, 1..=1 << 20)?;
        in_range("max_journal_bytes", self.max_journal_bytes, 1 << 16..=1 << 50)?;
        check_address("listen.grpc", &self.listen.grpc)?;
        self.listen.rest.iter().try_for_each(|address| check_address("listen.rest", address))?;
        self.listen
            .metrics
            .iter()
            .try_for_each(|address| check_address("listen.metrics", address))?;
        if self.links.is_empty() {
            return Err("there must be at least one [[link]]".into());
        }
        let (mut names, mut applications) = (HashSet::new(), HashSet::new());
        let mut folders = HashSet::new();
        for link in &self.links {
            link.check().map_err(|fault| format!("link {:?}: {fault}", link.name))?;
            if !names.insert(link.name.to_lowercase()) {
                return Err(format!("two links are named {:?}", link.name));
            }
            if link.watch.as_ref().is_some_and(|folder| !folders.insert(folder)) {
                return Err("two links watch the same folder".into());
            }
            if let Some(twice) = link.peer_applications.iter().find(|id| !applications.insert(*id))
            {
                return Err(format!(
                    "the peer application {twice:?} is listed twice, so it picks no one link"
                ));
            }
        }
        Ok(())
    }

    fn resolve_paths(&mut self, base: &Path) {
        let Tls { cert, key, ca, ca_key, crl, revoked, .. } = &mut self.tls;
        let mut paths = vec![&mut self.store, cert, key, ca, revoked];
        paths.extend([&mut self.entropy, ca_key, crl].into_iter().flatten());
        for pair in [&mut self.client.application, &mut self.client.device].into_iter().flatten() {
            paths.extend([&mut pair.cert, &mut pair.key]);
        }
        for link in &mut self.links {
            paths.extend(
                [&mut link.peer_ca, &mut link.auth_key]
                    .into_iter()
                    .chain(&mut link.peer_crl)
                    .chain(&mut link.watch),
            );
        }
        paths.into_iter().for_each(|path| *path = base.join(&*path));
    }
}

/// In UTF-8 or, as some editors save it, UTF-16.
pub(super) fn read_text(path: &Path) -> Result<String, NodeError> {
    std::fs::read(path)
        .and_then(|bytes| input::decode_text(&bytes))
        .map_err(NodeError::in_file(path))
}

/// The place of the named link or, with no name, of the only one.
pub(super) fn find_link<'a>(
    links: impl Iterator<Item = &'a LinkConfig>,
    name: Option<&str>,
) -> Result<usize, String> {
    let names: Vec<&str> = links.map(|link| link.name.as_str()).collect();
    let only = (names.len() == 1).then_some(0);
    let place = name.map_or(only, |name| names.iter().position(|known| *known == name));
    place.ok_or_else(|| format!("the link must be named, as one of: {}", names.join(", ")))
}

fn check_address(key: &str, address: &str) -> Result<(), String> {
    match address.rsplit_once(':') {
        Some((host, port))
            if !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok() =>
        {
            Ok(())
        }
        _ => Err(format!("{key} is {address:?}, but must be HOST:PORT")),
    }
}

fn in_range(key: &str, value: u64, range: RangeInclusive<u64>) -> Result<(), String> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(format!("{key} is {value}, but must be from {} to {}", range.start(), range.end()))
}

fn value<const N: u64>() -> u64 {
    N
}

fn revoked_list() -> PathBuf {
    "revoked.txt".into()
}
