//! `qdistill.toml`. Unknown keys are errors, and paths are relative to the file.

use std::collections::HashSet;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use serde::Deserialize;

use super::NodeError;
use crate::bits::MAX_BLOCK_BITS;
use crate::entropy::{self, Entropy};
use crate::input::{self, Reading};
use crate::link::{Policy, check_application_id};
use crate::protocol::{Role, Settings, Source};
use crate::reconcile::Reconciler;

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
    #[serde(rename = "link")]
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

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct LinkConfig {
    pub(crate) name: String,
    pub(crate) role: Role,
    /// Where Alice listens, and Bob dials.
    pub(crate) peer: String,
    /// The common name of the peer's certificate.
    pub(crate) peer_name: String,
    pub(crate) peer_ca: PathBuf,
    pub(crate) peer_crl: Option<PathBuf>,
    /// The first is the default.
    pub(crate) peer_applications: Vec<String>,
    pub(crate) auth_key: PathBuf,
    /// It has no default, because the wrong one makes an unsafe key without a sign.
    source: String,
    #[serde(default)]
    intensities: Vec<f64>,
    #[serde(default)]
    probabilities: Vec<f64>,
    key_basis: Option<String>,
    family: Option<String>,
    #[serde(default)]
    short_seed: bool,
    reconciler: Option<String>,
    eps_sec: Option<f64>,
    eps_cor: Option<f64>,
    #[serde(default)]
    pub(crate) invert_bob: bool,
    /// A folder into which the device drops files, and how to read them.
    pub(crate) watch: Option<PathBuf>,
    watch_format: Option<String>,
    watch_columns: Option<String>,
    #[serde(default = "value::<1_000_000>")]
    block_bits: u64,
    #[serde(default = "value::<{ 1 << 31 }>")]
    max_queued_bits: u64,
    max_queued_bytes: Option<u64>,
    #[serde(default = "value::<{ 1 << 30 }>")]
    max_flight_bytes: u64,
    #[serde(default = "value::<{ 1 << 33 }>")]
    pub(crate) max_stored_bits: u64,
    #[serde(default = "value::<1_000_000>")]
    max_uncollected_keys: u64,
    #[serde(default = "value::<86_400>")]
    expiry_seconds: u64,
    #[serde(default = "value::<60>")]
    peer_timeout_seconds: u64,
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

impl LinkConfig {
    pub(super) fn policy(&self) -> Result<Policy, NodeError> {
        Ok(Policy {
            name: self.name.clone(),
            role: self.role,
            settings: self.settings().map_err(NodeError::Config)?,
            reconciler: self.reconciler().map_err(NodeError::Config)?,
            cores: crate::sys::cores(),
            block_bits: self.block_bits as usize,
            max_queued_bits: self.max_queued_bits,
            max_queued_bytes: self.max_queued_bytes(),
            max_flight_bytes: self.max_flight_bytes,
            max_stored_bits: self.max_stored_bits,
            max_uncollected_keys: self.max_uncollected_keys,
            expiry_ms: self.expiry_seconds * 1000,
            peer_timeout_ms: self.peer_timeout_seconds * 1000,
        })
    }

    /// Unless it is set, it grows with a `max_queued_bits` that was raised.
    fn max_queued_bytes(&self) -> u64 {
        self.max_queued_bytes.unwrap_or((self.max_queued_bits / 2).max(1 << 30))
    }

    /// `None` is `auto`.
    fn reconciler(&self) -> Result<Option<Reconciler>, String> {
        let fixed = self.reconciler.as_deref().filter(|name| *name != "auto");
        fixed.map(str::parse).transpose().map_err(|error| format!("{error}, auto"))
    }

    /// Points Bob at another address.
    pub(crate) fn redirect(&mut self, address: &str) -> Result<(), NodeError> {
        check_address("--peer", address).map_err(NodeError::Config)?;
        self.peer = address.into();
        Ok(())
    }

    /// How the files in the watched folder are read.
    pub(super) fn watched(&self) -> Result<Reading, String> {
        let format = self.watch_format.as_deref().map(str::parse).transpose();
        Ok(Reading {
            format: format.map_err(|error| format!("watch_format: {error}"))?,
            columns: self.watch_columns.as_deref().map(str::parse).transpose()?,
            side: self.settings()?.side(self.role),
        })
    }

    pub(crate) fn settings(&self) -> Result<Settings, String> {
        let usual = Settings::default();
        let settings = Settings {
            source: Source::new(&self.source, &self.intensities, &self.probabilities)?,
            key_basis: parse_or(self.key_basis.as_deref(), usual.key_basis)?,
            family: parse_or(self.family.as_deref(), usual.family)?,
            short_seed: self.short_seed,
            reconciler: self.reconciler()?.unwrap_or(usual.reconciler),
            eps_sec: self.eps_sec.unwrap_or(usual.eps_sec),
            eps_cor: self.eps_cor.unwrap_or(usual.eps_cor),
        };
        settings.checked().map_err(|error| error.to_string())
    }

    fn check(&self) -> Result<(), String> {
        // The name becomes a folder's.
        let plain = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
        if !(1..=64).contains(&self.name.len()) || !self.name.chars().all(plain) {
            return Err("name must be 1 to 64 letters, digits, hyphens or underscores".into());
        }
        check_address("peer", &self.peer)?;
        if self.peer_applications.is_empty() {
            return Err("peer_applications must name at least one application".into());
        }
        (self.peer_applications.iter().try_for_each(|id| check_application_id(id)))
            .map_err(|fault| format!("peer_applications: {fault}"))?;
        if self.invert_bob && self.role == Role::Alice {
            return Err("invert_bob belongs in Bob's configuration".into());
        }
        in_range("block_bits", self.block_bits, 1..=MAX_BLOCK_BITS as u64)?;
        in_range("max_queued_bits", self.max_queued_bits, self.block_bits..=1 << 44)?;
        in_range("max_queued_bytes", self.max_queued_bytes(), 1 << 16..=1 << 44)?;
        in_range("max_flight_bytes", self.max_flight_bytes, 1..=1 << 44)?;
        in_range("max_stored_bits", self.max_stored_bits, 1..=1 << 44)?;
        in_range("max_uncollected_keys", self.max_uncollected_keys, 1..=1 << 40)?;
        in_range("expiry_seconds", self.expiry_seconds, 1..=1 << 32)?;
        in_range("peer_timeout_seconds", self.peer_timeout_seconds, 1..=86_400)?;
        if self.watch.is_none() && (self.watch_format.is_some() || self.watch_columns.is_some()) {
            return Err("watch_format and watch_columns need a folder in watch".into());
        }
        self.watched().map(drop)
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

fn parse_or<T: FromStr<Err: Display>>(name: Option<&str>, usual: T) -> Result<T, String> {
    name.map_or(Ok(usual), |name| name.parse().map_err(|error: T::Err| error.to_string()))
}

fn value<const N: u64>() -> u64 {
    N
}

fn revoked_list() -> PathBuf {
    "revoked.txt".into()
}
