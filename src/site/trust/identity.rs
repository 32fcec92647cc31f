//! Who is calling: the name and role in a chain that TLS has verified.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use rustls::pki_types::CertificateDer;

use super::anchors::{Anchors, Standing};
use super::explain::explain;
use super::{Certificate, Kind, files};
use crate::NodeError;
use qdistill_core::message;
use qdistill_core::proto::PeerCertificate;

#[derive(Debug)]
pub struct Identity {
    /// The common name.
    pub name: String,
    pub fingerprint: String,
    pub(super) kind: Option<Kind>,
    /// In seconds since 1970.
    expires: i64,
    /// As presented, so that it can be judged again after a reload. It is empty for a pre-shared key.
    pub(super) chain: Vec<CertificateDer<'static>>,
    /// The latest verdict, and whose it is.
    verdict: Mutex<Option<(Weak<Anchors>, Verdict)>>,
}

type Verdict = Result<Arc<Standing>, rustls::Error>;

#[derive(Debug, thiserror::Error)]
pub enum Denied {
    #[error("the certificate is revoked or has expired, or an authority above it")]
    Revoked,
    #[error("{}", explain(.0))]
    Distrusted(rustls::Error),
    #[error("this needs a certificate with the role \"{}\"", .0.name())]
    WrongKind(Kind),
    #[error("the list of revoked certificates cannot be read, so nobody is let in: {0}")]
    Unsure(io::Error),
}

impl Identity {
    pub(super) fn of(chain: Vec<CertificateDer<'static>>) -> Result<Self, String> {
        let leaf = Certificate::parse(chain.first().ok_or("no certificate was presented")?)?;
        let Certificate { name, fingerprint, kind, expires, .. } = leaf;
        Ok(Self { name: name?, fingerprint, kind, expires, chain, verdict: Mutex::default() })
    }

    pub(super) fn preshared(name: String, fingerprint: String) -> Self {
        Self {
            name,
            fingerprint,
            kind: Some(Kind::Application),
            expires: i64::MAX,
            chain: Vec::new(),
            verdict: Mutex::default(),
        }
    }

    /// Whom the chain in a PEM file names.
    pub(crate) fn read(path: &Path) -> Result<Self, NodeError> {
        let chain = files::certificates(path)?.into_iter().map(|certificate| certificate.der);
        Self::of(chain.collect()).map_err(NodeError::in_file(path))
    }

    pub fn summary(&self) -> PeerCertificate {
        message!(PeerCertificate {
            name: self.name.clone(),
            fingerprint: self.fingerprint.clone(),
            expires: self.expires,
        })
    }

    /// Checks signatures only when `anchors` are new to it.
    pub(super) fn judged_by(&self, anchors: &Arc<Anchors>, is_server: bool) -> Verdict {
        let mut latest = self.verdict.lock().unwrap_or_else(PoisonError::into_inner);
        latest.take_if(|(judge, _)| judge.as_ptr() != Arc::as_ptr(anchors));
        let judge = || {
            let verdict = anchors.judge(&self.chain, is_server.then_some(&self.name));
            (Arc::downgrade(anchors), verdict.map(Arc::new))
        };
        latest.get_or_insert_with(judge).1.clone()
    }
}
