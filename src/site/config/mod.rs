//! `qdistill.toml`. Unknown keys are errors, and paths are relative to the file.

mod folders;
mod idle;
mod link;
mod ports;
mod preparation;
mod relay;
mod seal;
#[cfg(feature = "pkcs11")]
mod token;
mod watched;

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

pub use folders::name_of;
pub use link::LinkConfig;
pub use link::Watched;
pub use preparation::Preparation;
pub use preparation::Ready;
pub use seal::Seal;
pub(crate) use seal::read_secret;

use super::NodeError;
use qdistill_core::entropy::{self, Entropy};
use qdistill_formats as formats;
use qdistill_link::check_application_id;

/// SKIP lets a client limit a system ID to this.
pub const SKIP_ID_BYTES: usize = 32;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// Holds a folder for each link.
    pub store: PathBuf,
    /// A hardware generator to use instead of the operating system's.
    pub(crate) entropy: Option<PathBuf>,
    /// For each of the gRPC and REST listeners.
    #[serde(default = "value::<1024>")]
    pub max_connections: u64,
    /// For each link.
    #[serde(default = "value::<{ 256 << 20 }>")]
    pub max_journal_bytes: u64,
    pub seal_key: Option<PathBuf>,
    pub seal_pkcs11: Option<seal::Pkcs11>,
    /// The pairs of ends between which this node passes key on.
    #[serde(default)]
    relay_for: Vec<[String; 2]>,
    /// The applications whose REST requests give sizes in bytes.
    #[serde(default)]
    pub sizes_in_bytes: Vec<String>,
    pub listen: Listen,
    pub tls: Tls,
    #[serde(default)]
    pub client: Clients,
    #[serde(default, rename = "psk")]
    pub psks: Vec<Psk>,
    #[serde(default, rename = "link")]
    pub links: Vec<LinkConfig>,
    /// A sentence for each setting that has no effect.
    #[serde(skip)]
    idle: Vec<String>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listen {
    pub grpc: String,
    pub rest: Option<String>,
    pub skip_psk: Option<String>,
    pub metrics: Option<String>,
}

/// A router that is let in by a pre-shared TLS key.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Psk {
    pub id: String,
    pub key: PathBuf,
    /// Its ID as an application, if that is not `id`.
    pub(crate) application: Option<String>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// Vouches for this node, its applications and its devices.
    pub ca: PathBuf,
    /// Only `cert issue` reads it.
    pub ca_key: Option<PathBuf>,
    pub crl: Option<PathBuf>,
    /// The list that `cert revoke` adds to.
    #[serde(default = "revoked_list")]
    pub revoked: PathBuf,
    /// Common names that get a role although their certificates name none.
    #[serde(default)]
    pub(crate) applications: Vec<String>,
    #[serde(default)]
    pub(crate) devices: Vec<String>,
}

/// Who the commands act as.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Clients {
    pub application: Option<KeyPair>,
    pub device: Option<KeyPair>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyPair {
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, NodeError> {
        let mut config: Self = read_toml(path)?;
        config.check().map_err(NodeError::in_file(path))?;
        config.idle = config.find_idle(&read_toml(path)?);
        let mut files = config.resolve_paths(path.parent().unwrap_or(Path::new("")));
        files.push(path.into());
        config.check_watched(&files).map_err(NodeError::in_file(path))?;
        Ok(config)
    }

    /// What is allowed, but is unlikely to do what was meant. `node` is this node's name.
    pub fn warnings(&self, node: &str) -> Vec<String> {
        let has_skip = self.listen.rest.is_some() || self.listen.skip_psk.is_some();
        let names = self.links.iter().map(|link| &link.peer_name[..]).chain([node]);
        let too_long = names.filter(|name| has_skip && name.len() > SKIP_ID_BYTES).map(|name| {
            format!("the name {name:?} has over {SKIP_ID_BYTES} bytes, and a SKIP client need take no more as a system ID")
        });
        let without_rule = self.links.iter().filter_map(LinkConfig::warning_of_no_rule);
        self.idle.iter().cloned().chain(too_long).chain(without_rule).collect()
    }

    /// The named link or, with no name, the only one.
    pub fn link(&self, name: Option<&str>) -> Result<&LinkConfig, NodeError> {
        find_link(self.links.iter(), name)
            .map(|place| &self.links[place])
            .map_err(NodeError::Config)
    }

    pub fn store_of(&self, link: &LinkConfig) -> PathBuf {
        self.store.join(&link.name)
    }

    pub fn open_entropy(&self) -> Result<Arc<dyn Entropy>, NodeError> {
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
        self.check_psks()?;
        self.check_seal()?;
        self.check_relay_for()?;
        if self.links.is_empty() {
            return Err("there must be at least one [[link]]".into());
        }
        let mut names = HashSet::new();
        let mut applications = HashSet::new();
        for link in &self.links {
            link.check()
                .and_then(|()| self.check_relaying(link))
                .map_err(|fault| format!("link {:?}: {fault}", link.name))?;
            if !names.insert(link.name.to_lowercase()) {
                return Err(format!("two links are named {:?}", link.name));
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

    fn check_psks(&self) -> Result<(), String> {
        match &self.listen.skip_psk {
            Some(_) if !cfg!(feature = "psk") => {
                return Err(
                    "listen.skip_psk needs a qdistill that was built with the feature psk".into()
                );
            }
            Some(address) => check_address("listen.skip_psk", address)?,
            None if self.psks.is_empty() => {}
            None => return Err("a [[psk]] needs an address in listen.skip_psk".into()),
        }
        let mut ids = HashSet::new();
        for Psk { id, key, application } in &self.psks {
            // A folder above it may well be named by a hash.
            let name = key.file_name().unwrap_or_default().to_string_lossy();
            if name.split(|c: char| !c.is_ascii_hexdigit()).any(is_like_a_key) {
                return Err(format!(
                    "psk {id:?}: its key must name a file, and not be the digits themselves"
                ));
            }
            [id].into_iter()
                .chain(application)
                .try_for_each(|name| check_application_id(name))
                .map_err(|fault| format!("psk {id:?}: {fault}"))?;
            if !ids.insert(id) {
                return Err(format!("two of [[psk]] have the id {id:?}"));
            }
        }
        Ok(())
    }

    /// Makes them relative to `base`, and gives them all.
    fn resolve_paths(&mut self, base: &Path) -> Vec<PathBuf> {
        let Tls { cert, key, ca, ca_key, crl, revoked, .. } = &mut self.tls;
        let mut paths = vec![&mut self.store, cert, key, ca, revoked];
        paths.extend([&mut self.entropy, &mut self.seal_key, ca_key, crl].into_iter().flatten());
        paths.extend(
            self.seal_pkcs11.iter_mut().flat_map(|token| [&mut token.module, &mut token.pin_file]),
        );
        paths.extend(self.psks.iter_mut().map(|psk| &mut psk.key));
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
        paths.iter_mut().for_each(|path| **path = base.join(&**path));
        paths.into_iter().map(|path| path.clone()).collect()
    }
}

/// In UTF-8 or, as some editors save it, UTF-16.
pub(crate) fn read_text(path: &Path) -> Result<String, NodeError> {
    std::fs::read(path)
        .and_then(|bytes| formats::decode_text(&bytes))
        .map_err(NodeError::in_file(path))
}

/// The place of the named link or, with no name, of the only one.
pub fn find_link<'a>(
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

/// Its errors reach the log and the status page, so they leave out a key or PIN that was written into the file.
pub fn read_toml<T: serde::de::DeserializeOwned>(path: &Path) -> Result<T, NodeError> {
    toml::from_str(&read_text(path)?).map_err(|error| {
        let quoted = error.to_string();
        let has_pin = quoted.replace(' ', "").contains("pin=");
        let text = if has_pin { error.message() } else { &quoted };
        let keys = text.split(|c: char| !c.is_ascii_hexdigit()).filter(|run| is_like_a_key(run));
        NodeError::in_file(path)(keys.fold(text.to_owned(), |text, key| text.replace(key, "...")))
    })
}

fn is_like_a_key(hex_digits: &str) -> bool {
    hex_digits.len() >= 32
}
