//! What the `cert` commands do: recording, listing and revoking certificates.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use super::anchors::Anchors;
pub use super::authority::Authority;
use super::authority::pem;
use super::records::{Records, issued_file};
pub use super::request::Request;
pub(crate) use super::revoked::Revoked;
use super::{Certificate, Kind, NodeFault, Trust, files, now};
use crate::{Config, NodeError};
use qdistill_os as os;

/// One of the node's certificates, as `cert list` shows it.
pub struct Entry {
    pub certificate: Certificate,
    pub status: Status,
}

/// Whether the node would let a certificate in.
#[derive(Clone, Copy)]
pub enum Status {
    Valid,
    Revoked,
    Expired,
    /// No configured authority stands above it.
    Untrusted,
}

impl Status {
    pub fn name(self) -> &'static str {
        match self {
            Self::Valid => "valid",
            Self::Revoked => "revoked",
            Self::Expired => "expired",
            Self::Untrusted => "untrusted",
        }
    }
}

/// Notes `issued` in the node's record, with any certificate of the node's that is not yet there.
pub fn record(config: &Config, issued: Option<&str>) -> Result<(), NodeError> {
    let file = issued_file(config);
    let (recorded, mut all) = known(config)?;
    if let Some(issued) = issued {
        let chain = files::parse_certificates(issued.as_bytes())
            .map_err(|error| NodeError::System(error.to_string()))?;
        all.extend(chain.into_iter().next());
    }
    append(&file, all[recorded..].iter().map(|one| format!("# {:?}\n{}", one.label, pem(&one.der))))
}

/// RevocationLists the node's certificates, oldest first.
pub fn list(config: &Config) -> Result<Vec<Entry>, NodeError> {
    let anchors = Anchors::read(&config.tls.ca, config.tls.crl.as_deref())?;
    let revoked = revoked(config)?;
    let entry = |certificate: Certificate| {
        let verified = anchors.check_revocation(std::slice::from_ref(&certificate.der));
        let status = match verified {
            Err(rustls::Error::InvalidCertificate(rustls::CertificateError::Revoked)) => {
                Status::Revoked
            }
            Ok(verified) if verified.is_revoked(&revoked) => Status::Revoked,
            Ok(verified) if verified.expires < now() => Status::Expired,
            Ok(verified) if verified.is_anchored => Status::Valid,
            _ => Status::Untrusted,
        };
        Entry { certificate, status }
    };
    Ok(known(config)?.1.into_iter().map(entry).collect())
}

/// Reads the node's own list of revocations, which may include certificates of other authorities.
pub fn revoked(config: &Config) -> Result<Arc<Revoked>, NodeError> {
    Records::new(config).revoked().map_err(NodeError::in_file(&config.tls.revoked))
}

/// The first certificate in a file.
pub fn in_file(file: &Path) -> Result<Certificate, NodeError> {
    Ok(files::certificates(file)?.swap_remove(0))
}

/// Every certificate of the node's with this common name.
pub fn named(config: &Config, name: &str) -> Result<Vec<Certificate>, NodeError> {
    let (_, mut all) = known(config)?;
    all.retain(|one| one.name.as_ref().is_ok_and(|own| own == name));
    // In a chain, a node and its application have one name.
    if all.iter().any(|one| one.kind != Some(Kind::Node))
        && let Ok(own) = in_file(&config.tls.cert)
    {
        all.retain(|one| one.fingerprint != own.fingerprint);
    }
    Ok(all)
}

/// Adds to the node's revoked list, which a running daemon heeds at once. Says why the node now
/// lets nobody in, if that is so.
pub fn revoke(
    config: &Config,
    certificates: &[Certificate],
    site: Option<&str>,
) -> Result<Option<NodeFault>, NodeError> {
    let lines =
        certificates.iter().map(|one| Revoked::line_of_certificate(&one.fingerprint, &one.label));
    append(&config.tls.revoked, lines.chain(site.map(Revoked::line_of_site)))?;
    Ok(Trust::load(config).ok().and_then(|trust| trust.fault()))
}

/// Gives the number of certificates in the node's record, and all that the node knows. The recorded
/// ones come first, and then those that the record lacks: the configured ones, and those of an
/// `init` that kept no record.
fn known(config: &Config) -> Result<(usize, Vec<Certificate>), NodeError> {
    let records = Records::new(config);
    let mut seen = HashSet::new();
    let record = records.issued.get().map_err(NodeError::in_file(&records.issued.path))?;
    let mut all = record.to_vec();
    all.retain(|one| seen.insert(one.fingerprint.clone()));
    let recorded = all.len();
    let of_init = ["application.pem", "device.pem"].map(|name| config.tls.ca.with_file_name(name));
    let clients = records.clients.iter().map(|file| &file.path);
    let others = [&config.tls.cert].into_iter().chain(clients).chain(&of_init);
    all.extend(
        others
            .filter_map(|file| in_file(file).ok())
            .filter(|one| seen.insert(one.fingerprint.clone())),
    );
    Ok((recorded, all))
}

fn append(file: &Path, entries: impl Iterator<Item = String>) -> Result<(), NodeError> {
    // The leading line break keeps the entry whole after a hand-edited last line.
    let text = format!("\n{}", entries.collect::<String>());
    os::append(file, text.as_bytes())
        .map_err(NodeError::cannot(format!("write {}", file.display())))
}
