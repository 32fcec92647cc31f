//! One link's configuration: what every link has, and where its key comes from.

use std::path::PathBuf;

use super::link_table::LinkTable;
use super::{Config, DistilledConfig, LinkError, WatchedFolder, check_address, in_range, relayed};
use crate::NodeError;
use qdistill_core::protocol::Role;
use qdistill_link::{CommonPolicy, Policy, RelayedPolicy, SourcePolicy, check_application_id};

/// One `[[link]]` table, once it has been checked and its defaults have been applied.
#[derive(Debug, Clone)]
pub struct LinkConfig {
    pub name: String,
    pub role: Role,
    /// The address at which Alice listens, and which Bob dials.
    pub peer: String,
    /// The common name of the peer's certificate.
    pub peer_name: String,
    pub peer_ca: PathBuf,
    pub peer_crl: Option<PathBuf>,
    /// The applications that this link leads to. The first is the default.
    pub peer_applications: Vec<String>,
    /// The file of the pre-shared key.
    pub auth_key: PathBuf,
    /// The setup file, whose keys have joined the link's own.
    setup: Option<PathBuf>,
    pub max_stored_bits: u64,
    max_uncollected_keys: u64,
    expiry_seconds: u64,
    peer_timeout_seconds: u64,
    /// The key that is kept for the link's own applications if it is a hop.
    pub(super) reserve_bits: u64,
    pub(super) source: SourceConfig,
}

/// Where a link's key comes from, with the keys that only such a link has.
#[derive(Debug, Clone)]
pub(super) enum SourceConfig {
    Distilled(Box<DistilledConfig>),
    /// The table has `routes`.
    Relayed(RelayedPolicy),
}

impl Config {
    /// Gives all that a link needs of the configuration. `node` is this node's name.
    pub fn policy(&self, link: &LinkConfig, node: &str) -> Policy {
        let common = CommonPolicy {
            name: link.name.clone(),
            role: link.role,
            node: node.into(),
            peer: link.peer_name.clone(),
            max_stored_bits: link.max_stored_bits,
            max_uncollected_keys: link.max_uncollected_keys,
            expiry_ms: link.expiry_seconds * 1000,
            peer_timeout_ms: link.peer_timeout_seconds * 1000,
            hop: self.hop_policy(link),
        };
        let source = match &link.source {
            SourceConfig::Distilled(config) => {
                SourcePolicy::Distilled(config.policy.clone().into())
            }
            SourceConfig::Relayed(policy) => SourcePolicy::Relayed(policy.clone()),
        };
        Policy { common, source }
    }
}

impl LinkConfig {
    /// Gives the link's devices and protocol settings, if it distills its own key.
    pub fn distilled(&self) -> Option<&DistilledConfig> {
        if let SourceConfig::Distilled(config) = &self.source { Some(config) } else { None }
    }

    /// Gives the link's routes and sizes, if its key is relayed.
    pub fn relayed(&self) -> Option<&RelayedPolicy> {
        if let SourceConfig::Relayed(policy) = &self.source { Some(policy) } else { None }
    }

    pub fn is_relayed(&self) -> bool {
        self.relayed().is_some()
    }

    /// Gives the folder into which the link's device drops its files, if there is one.
    pub fn watch(&self) -> Option<&WatchedFolder> {
        self.distilled()?.watch.as_ref()
    }

    /// Points Bob at another address.
    pub fn redirect(&mut self, address: &str) -> Result<(), NodeError> {
        check_address("--peer", address).map_err(|error| NodeError::Config(error.to_string()))?;
        self.peer = address.into();
        Ok(())
    }

    /// Checks all that does not depend on the node's other links.
    pub(super) fn parse(table: &LinkTable) -> Result<Self, LinkError> {
        // The name becomes a folder's.
        let plain = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
        if !(1..=64).contains(&table.name.len()) || !table.name.chars().all(plain) {
            return Err(LinkError::Name);
        }
        check_address("peer", &table.peer)?;
        if table.peer_applications.is_empty() {
            return Err(LinkError::NoPeerApplication);
        }
        for id in &table.peer_applications {
            check_application_id(id).map_err(LinkError::PeerApplication)?;
        }
        in_range("max_stored_bits", table.max_stored_bits, 1..=1 << 44)?;
        in_range("max_uncollected_keys", table.max_uncollected_keys, 1..=1 << 40)?;
        in_range("expiry_seconds", table.expiry_seconds, 1..=1 << 32)?;
        in_range("peer_timeout_seconds", table.peer_timeout_seconds, 1..=86_400)?;
        Ok(Self {
            name: table.name.clone(),
            role: table.role,
            peer: table.peer.clone(),
            peer_name: table.peer_name.clone(),
            peer_ca: table.peer_ca.clone(),
            peer_crl: table.peer_crl.clone(),
            peer_applications: table.peer_applications.clone(),
            auth_key: table.auth_key.clone(),
            setup: table.setup.clone(),
            max_stored_bits: table.max_stored_bits,
            max_uncollected_keys: table.max_uncollected_keys,
            expiry_seconds: table.expiry_seconds,
            peer_timeout_seconds: table.peer_timeout_seconds,
            reserve_bits: table.reserve_bits.unwrap_or(0),
            source: SourceConfig::parse(table)?,
        })
    }

    /// Lists the paths that the link names.
    pub(super) fn paths_mut(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let watched = match &mut self.source {
            SourceConfig::Distilled(config) => config.watch.as_mut().map(|folder| &mut folder.path),
            SourceConfig::Relayed(_) => None,
        };
        let optional = [self.peer_crl.as_mut(), self.setup.as_mut(), watched];
        [&mut self.peer_ca, &mut self.auth_key].into_iter().chain(optional.into_iter().flatten())
    }
}

impl SourceConfig {
    fn parse(table: &LinkTable) -> Result<Self, LinkError> {
        // A key for distilling has no effect on a relayed link, but a wrong value is an error there too.
        let distilled = DistilledConfig::parse(table)?;
        match &table.routes {
            Some(routes) => relayed::parse(table, routes).map(Self::Relayed),
            None if table.fill_bits.is_some() || table.parcel_bytes.is_some() => {
                Err(LinkError::NeedsRoutes)
            }
            None => Ok(Self::Distilled(distilled.into())),
        }
    }
}
