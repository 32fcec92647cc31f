//! Whom a node lets in: certificates, their revocation, and TLS.

mod anchors;
mod authority;
mod bundle;
mod certificate;
mod expiry;
mod explain;
mod files;
mod identity;
mod kind;
mod lists;
pub mod pki;
mod psk;
mod pss;
mod request;
mod revoked;
mod roster;
pub mod tls;

use std::path::Path;
use std::sync::{Arc, PoisonError, RwLock};

use rustls::{ClientConfig, ServerConfig};
use tokio::sync::watch;

use anchors::Standing;
use bundle::Bundle;
pub use certificate::Certificate;
pub use expiry::{Dated, Expiry};
pub use explain::date;
pub use explain::describe;
pub use identity::Denied;
pub use identity::Identity;
pub use kind::Kind;
pub use psk::Psk;
use roster::Roster;
use tls::Credentials;

use super::{Config, NodeError, config};
use qdistill_core::protocol::Role;

/// Decides what a certificate may do. It is asked at every request, not only at the handshake.
pub struct Trust {
    roles: config::Tls,
    bundle: RwLock<Arc<Bundle>>,
    reloads: watch::Sender<()>,
    roster: Roster,
    psks: RwLock<Vec<Arc<Psk>>>,
}

/// One of the node's listeners.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Gate {
    Grpc,
    Rest,
    /// That of the link at this place.
    Peer(usize),
}

impl Trust {
    pub fn load(config: &Config) -> Result<Self, NodeError> {
        let mut faults = Vec::new();
        let psks = psk::load(config, &mut faults).into();
        faults.into_iter().next().map_or(Ok(()), Err)?;
        Ok(Self {
            psks,
            roles: config.tls.clone(),
            bundle: RwLock::new(Arc::new(Bundle::load(config)?)),
            reloads: watch::Sender::new(()),
            roster: Roster::new(config),
        })
    }

    /// Reads the files again, for open connections too. Gives the faults of those that stay as they were.
    pub fn reload(&self, config: &Config) -> Vec<NodeError> {
        let mut faults = Vec::new();
        let stands = |own: &Standing| !matches!(self.still_stands(own), Err(Denied::Revoked));
        match self.bundle().reload(config, stands, &mut faults) {
            Ok(fresh) => {
                *self.bundle.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(fresh)
            }
            Err(fault) => faults.push(fault),
        }
        self.reloads.send_replace(());
        faults
    }

    /// Gives the faults of those that are now shut out. Open connections hear of it at the next [`Self::reload`].
    pub fn reload_psks(&self, config: &Config) -> Vec<NodeError> {
        let mut faults = Vec::new();
        *self.psks.write().unwrap_or_else(PoisonError::into_inner) = psk::load(config, &mut faults);
        faults
    }

    /// Changes after each reload.
    pub fn reloads(&self) -> watch::Receiver<()> {
        self.reloads.subscribe()
    }

    /// This node's common name.
    pub fn name(&self) -> String {
        self.bundle().own.identity.name.clone()
    }

    /// It fails only for a link whose authority could not be read.
    pub fn listening(&self, gate: Gate) -> Result<Arc<ServerConfig>, String> {
        let bundle = self.bundle();
        Ok(match gate {
            Gate::Grpc => bundle.grpc.clone(),
            Gate::Rest => bundle.rest.clone(),
            Gate::Peer(link) => bundle.link(link)?.listening.clone(),
        })
    }

    /// The handshake leaves revocation to [`Self::authorize_peer`].
    pub fn dialling(&self, link: usize) -> Result<Arc<ClientConfig>, String> {
        Ok(self.bundle().link(link)?.dialling.clone())
    }

    #[cfg(feature = "psk")]
    pub fn psk(&self, id: &[u8]) -> Option<Arc<Psk>> {
        self.find_psk(|psk| psk.id.as_bytes() == id)
    }

    /// Lets a client in if it has one of the roles in `wanted`.
    pub fn authorize(&self, identity: &Identity, wanted: &[Kind]) -> Result<(), Denied> {
        if identity.chain.is_empty() {
            self.find_psk(|psk| psk.fingerprint == identity.fingerprint).ok_or(Denied::Revoked)?;
            return self.has_role(identity, wanted);
        }
        let standing = identity.judged_by(&self.bundle().clients, false);
        self.still_stands(&*standing.map_err(Denied::Distrusted)?)?;
        self.has_role(identity, wanted)
    }

    /// Lets in the other end of the link at this place, on which this node has `role`.
    pub fn authorize_peer(
        &self,
        identity: &Identity,
        link: usize,
        role: Role,
    ) -> Result<(), String> {
        self.fault_of_link(link, &identity.name).map_or(Ok(()), Err)?;
        let standing = identity.judged_by(&self.bundle().link(link)?.anchors, role == Role::Bob);
        let verdict = standing
            .map_err(Denied::Distrusted)
            .and_then(|standing| self.still_stands(&standing))
            .and_then(|()| self.has_role(identity, &[Kind::Node]));
        verdict.map_err(|denied| denied.to_string())
    }

    /// Why the link at this place lets in no certificate of its `peer` at all, if that is so.
    pub fn fault_of_link(&self, link: usize, peer: &str) -> Option<String> {
        let is_shut_out = self.roster.revoked().is_ok_and(|revoked| revoked.sites.contains(peer));
        let file = self.roster.revoked.path.display();
        let shut_out = is_shut_out.then(|| {
            format!("the site {peer:?} is revoked by name: to let it in again, remove its line from {file}")
        });
        shut_out.or_else(|| self.bundle().link(link).err())
    }

    /// The faults of the links whose authorities could not be read.
    pub fn unread_authorities(&self) -> Vec<String> {
        self.bundle().links.iter().filter_map(|link| link.as_ref().err().cloned()).collect()
    }

    /// How many certificates of this holder the node has revoked.
    pub fn revocations_of(&self, holder: &str) -> usize {
        self.roster.revoked().map_or(0, |revoked| revoked.count_of(holder))
    }

    /// Checks a certificate of this node as a handshake with it would, and its role.
    pub fn verify(&self, cert: &Path, key: &Path, kind: Kind) -> Result<(), NodeError> {
        self.vouch(&Credentials::load(cert, key)?.identity, kind).map_err(NodeError::in_file(cert))
    }

    /// Why nobody can get in, if that is so.
    pub fn fault(&self) -> Option<String> {
        let bundle = self.bundle();
        let revoked = match self.roster.revoked() {
            Ok(revoked) => revoked,
            Err(error) => {
                let file = self.roster.revoked.path.display();
                return Some(format!("{file}: {}", Denied::Unsure(error)));
            }
        };
        let fault = match &bundle.own_standing {
            Ok(own) if own.expires < now() => format!("expired on {}", date(own.expires)),
            Ok(own) if !own.is_revoked(&revoked) => return None,
            Ok(_) | Err(rustls::Error::InvalidCertificate(rustls::CertificateError::Revoked)) => {
                "is revoked".into()
            }
            Err(error) => format!("is not valid ({})", explain::explain(error)),
        };
        Some(format!(
            "{}: this node's certificate, or an authority above it, {fault}: put a new one in place, and reload",
            bundle.own.path.display()
        ))
    }

    /// What expires soon or has expired, and records that cannot be read.
    pub fn warnings(&self) -> Vec<String> {
        self.expiries().iter().filter_map(Expiry::warning).chain(self.unread_record()).collect()
    }

    pub fn unread_record(&self) -> Option<String> {
        let file = self.roster.issued.path.display();
        let error = self.roster.issued.get().err()?;
        Some(format!("{file}: the record of issued certificates cannot be read: {error}"))
    }

    fn vouch(&self, identity: &Identity, kind: Kind) -> Result<(), String> {
        let anchors = self.bundle().clients.clone();
        let standing =
            anchors.vouch(&identity.chain, (kind == Kind::Node).then_some(&identity.name))?;
        let allowed = self.still_stands(&standing).and_then(|()| self.has_role(identity, &[kind]));
        allowed.map_err(|denied| denied.to_string())
    }

    fn still_stands(&self, standing: &Standing) -> Result<(), Denied> {
        let revoked = self.roster.revoked().map_err(Denied::Unsure)?;
        if standing.holds(&revoked) { Ok(()) } else { Err(Denied::Revoked) }
    }

    fn has_role(&self, identity: &Identity, wanted: &[Kind]) -> Result<(), Denied> {
        let listed = |names: &[String], kind| names.contains(&identity.name).then_some(kind);
        let kind = (identity.kind)
            .or_else(|| listed(&self.roles.applications, Kind::Application))
            .or_else(|| listed(&self.roles.devices, Kind::Device));
        if kind.is_some_and(|kind| wanted.contains(&kind)) {
            Ok(())
        } else {
            Err(Denied::WrongKind(wanted[0]))
        }
    }

    fn find_psk(&self, is_it: impl Fn(&Psk) -> bool) -> Option<Arc<Psk>> {
        self.psks
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .iter()
            .find(|psk| is_it(psk))
            .cloned()
    }

    fn bundle(&self) -> Arc<Bundle> {
        self.bundle.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// In seconds since 1970.
fn now() -> i64 {
    time::OffsetDateTime::now_utc().unix_timestamp()
}
