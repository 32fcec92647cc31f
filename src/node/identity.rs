//! Who is calling: the name and role in a certificate that TLS has verified, and whether it still counts.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::sync::Mutex;
use std::time::SystemTime;

use rustls::pki_types::CertificateDer;
use sha2::{Digest, Sha256};

use super::config;

/// A certificate's role, given by its organisational unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Kind {
    /// Takes keys
    Application,
    /// Feeds batches
    Device,
    /// A qdistill daemon
    Node,
}

#[derive(Debug, Clone)]
pub(crate) struct Identity {
    /// The common name.
    pub(crate) name: String,
    kind: Option<Kind>,
    /// SHA-256 of the signed part, which, unlike the signature, its holder cannot vary.
    pub(crate) fingerprint: String,
    /// In seconds since 1970.
    pub(super) expires: i64,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Denied {
    #[error("the certificate is revoked or has expired")]
    Revoked,
    #[error("this needs a certificate with the role \"{}\"", .0.name())]
    WrongKind(Kind),
    #[error("the list of revoked certificates cannot be read, so nobody is let in: {0}")]
    Unsure(io::Error),
}

/// Decides what a verified certificate may do. It is asked at every request, not only at the handshake.
pub(super) struct Registry {
    tls: config::Tls,
    revoked: Mutex<Revoked>,
}

#[derive(Default)]
struct Revoked {
    /// The list's change time and size when it was read.
    stamp: Option<(SystemTime, u64)>,
    fingerprints: HashSet<String>,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Application => "application",
            Self::Device => "device",
            Self::Node => "node",
        }
    }
}

impl Identity {
    /// `None` unless the certificate has exactly one common name.
    pub(super) fn of(certificate: &CertificateDer) -> Option<Self> {
        let (_, parsed) = x509_parser::parse_x509_certificate(certificate).ok()?;
        let subject = parsed.subject();
        let name = only(subject.iter_common_name())?.as_str().ok()?.into();
        let named = |kind: &Kind| {
            subject
                .iter_organizational_unit()
                .any(|unit| unit.as_str().is_ok_and(|unit| unit == kind.name()))
        };
        Some(Self {
            name,
            kind: only([Kind::Application, Kind::Device, Kind::Node].into_iter().filter(named)),
            fingerprint: hex::encode(Sha256::digest(parsed.tbs_certificate.as_ref())),
            expires: parsed.validity().not_after.timestamp(),
        })
    }
}

impl Registry {
    pub(super) fn new(tls: &config::Tls) -> Self {
        Self { tls: tls.clone(), revoked: Mutex::default() }
    }

    /// Lets `identity` in if it has one of the roles in `wanted`.
    pub(super) fn authorize(&self, identity: &Identity, wanted: &[Kind]) -> Result<(), Denied> {
        let expired = identity.expires < time::OffsetDateTime::now_utc().unix_timestamp();
        if expired || self.is_revoked(identity).map_err(Denied::Unsure)? {
            return Err(Denied::Revoked);
        }
        let listed = |names: &[String], kind| names.contains(&identity.name).then_some(kind);
        let kind = (identity.kind)
            .or_else(|| listed(&self.tls.applications, Kind::Application))
            .or_else(|| listed(&self.tls.devices, Kind::Device));
        if kind.is_some_and(|kind| wanted.contains(&kind)) {
            Ok(())
        } else {
            Err(Denied::WrongKind(wanted[0]))
        }
    }

    fn is_revoked(&self, identity: &Identity) -> io::Result<bool> {
        let stamp = match self.tls.revoked.metadata() {
            Ok(meta) => Some((meta.modified()?, meta.len())),
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            Err(error) => return Err(error),
        };
        let mut revoked =
            self.revoked.lock().map_err(|_| io::Error::other("an earlier read failed"))?;
        if revoked.stamp != stamp {
            let text = std::fs::read_to_string(&self.tls.revoked)?;
            let fingerprints = text.split_whitespace().map(str::to_ascii_lowercase).collect();
            *revoked = Revoked { stamp, fingerprints };
        }
        Ok(revoked.fingerprints.contains(&identity.fingerprint))
    }
}

fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}
