//! The authorities of one listener or link, and their verdict on a chain.
//!
//! webpki finds a path to any configured certificate, so that an intermediate may be trusted alone.
//! It looks no higher than that, and takes an issuer's first list. So revocation is decided here,
//! over every known certificate that stands above the holder's.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerifier};
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertRevocationListError, CertificateError, DigitallySignedStruct, DistinguishedName, Error,
    RootCertStore, SignatureScheme,
};

use super::error::OwnChainError;
use super::lists::{ListStatus, RevocationLists};
use super::revoked::Revoked;
use super::{Certificate, files, now};
use crate::NodeError;

/// The most certificates in a chain. It is above webpki's longest path, and bounds the signatures
/// that a stranger can have checked.
const MAX_CHAIN: usize = 10;

/// The trust anchors of one listener or link: the authorities in a file, and their revocation
/// lists.
pub(super) struct Anchors {
    pub(super) path: PathBuf,
    pub(super) certificates: Vec<Certificate>,
    pub(super) lists: RevocationLists,
    pub(super) of_servers: Arc<WebPkiServerVerifier>,
    of_clients: Arc<dyn ClientCertVerifier>,
}

/// A chain that has been verified. It may still expire, or be revoked in the node's own list.
#[derive(Debug, Clone)]
pub(super) struct VerifiedChain {
    /// The fingerprints of the holder's certificate, and of all above it.
    fingerprints: Vec<String>,
    pub(super) expires: i64,
    /// Whether a configured authority is among them.
    pub(super) is_anchored: bool,
}

impl VerifiedChain {
    pub(super) fn is_in_force(&self, revoked: &Revoked) -> bool {
        self.expires >= now() && !self.is_revoked(revoked)
    }

    pub(super) fn is_revoked(&self, revoked: &Revoked) -> bool {
        self.fingerprints.iter().any(|one| revoked.has(one))
    }
}

impl Anchors {
    pub(super) fn read(ca: &Path, crl: Option<&Path>) -> Result<Self, NodeError> {
        Self::new(ca, files::certificates(ca)?, RevocationLists::read(crl)?)
    }

    pub(super) fn new(
        path: &Path,
        certificates: Vec<Certificate>,
        lists: RevocationLists,
    ) -> Result<Self, NodeError> {
        let mut roots = RootCertStore::empty();
        for certificate in &certificates {
            let fault = |_| format!("{:?} cannot serve as an authority", certificate.label);
            roots.add(certificate.der.clone()).map_err(fault).map_err(NodeError::in_file(path))?;
        }
        let roots = Arc::new(roots);
        let provider = Arc::new(aws_lc_rs::default_provider());
        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let servers = WebPkiServerVerifier::builder_with_provider(roots, provider);
        Ok(Self {
            path: path.into(),
            lists: lists.signed_by(&certificates)?,
            certificates,
            of_servers: servers.build().map_err(NodeError::in_file(path))?,
            of_clients: clients.build().map_err(NodeError::in_file(path))?,
        })
    }

    /// Verifies the chain of a client or, if `server` gives its name, of a server.
    pub(super) fn verify(
        &self,
        chain: &[CertificateDer],
        server: Option<&str>,
    ) -> Result<VerifiedChain, Error> {
        self.find_path(chain, server)?;
        self.check_revocation(chain)
    }

    /// Verifies one of this node's own chains. If `node` gives its name, it must be valid for a
    /// server as well as for a client.
    pub(super) fn verify_own(
        &self,
        chain: &[CertificateDer],
        node: Option<&str>,
    ) -> Result<VerifiedChain, OwnChainError> {
        let verified = self.find_path(chain, None).and_then(|()| self.verify(chain, node));
        verified.map_err(|error| OwnChainError::Untrusted { authorities: self.path.clone(), error })
    }

    /// Checks that the chain leads to an authority, without looking at revocation.
    pub(super) fn find_path(
        &self,
        chain: &[CertificateDer],
        server: Option<&str>,
    ) -> Result<(), Error> {
        let (leaf, rest) = chain.split_first().ok_or(Error::NoCertificatesPresented)?;
        let Some(name) = server else {
            return self.of_clients.verify_client_cert(leaf, rest, UnixTime::now()).map(drop);
        };
        let name = ServerName::try_from(name).map_err(|_| CertificateError::NotValidForName)?;
        self.of_servers.verify_server_cert(leaf, rest, &name, &[], UnixTime::now()).map(drop)
    }

    /// Checks the revocation lists, and finds when the chain expires. One revoked certificate above
    /// the holder is enough to refuse it, even if another path avoids that certificate.
    pub(super) fn check_revocation(
        &self,
        chain: &[CertificateDer],
    ) -> Result<VerifiedChain, Error> {
        if chain.len() > MAX_CHAIN {
            return Err(Error::General(format!("a chain has over {MAX_CHAIN} certificates")));
        }
        let presented: Result<Vec<_>, _> = chain.iter().map(Certificate::parse).collect();
        let presented = presented.map_err(|_| CertificateError::BadEncoding)?;
        let mut lineage = vec![presented.first().ok_or(Error::NoCertificatesPresented)?];
        let mut index = 0;
        let mut expires = lineage[0].expires;
        while let Some(&child) = lineage.get(index) {
            let known = self.certificates.iter().chain(&presented);
            let issuers: Vec<_> = known.filter(|issuer| child.signed.is_by(issuer)).collect();
            // No list has a say over a root, whose serial may well recur among those that it issued.
            let is_root = index > 0
                && child.subject == child.signed.issuer
                && issuers.iter().all(|issuer| issuer.key == child.key);
            for issuer in (0..issuers.len().max(1)).map(|index| issuers.get(index).copied()) {
                match self.lists.status_of(child, issuer) {
                    ListStatus::Revoked if !is_root => return Err(CertificateError::Revoked.into()),
                    ListStatus::Forged => return Err(CertRevocationListError::BadSignature.into()),
                    ListStatus::Revoked | ListStatus::NotRevoked => {}
                }
            }
            expires = expires.min(self.lasts_until(&issuers));
            for issuer in issuers {
                if lineage.iter().all(|seen| seen.fingerprint != issuer.fingerprint) {
                    lineage.push(issuer);
                }
            }
            index += 1;
        }
        let fingerprints = lineage.iter().map(|member| member.fingerprint.clone()).collect();
        let is_anchored = lineage.iter().any(|member| self.has(member));
        Ok(VerifiedChain { fingerprints, expires, is_anchored })
    }

    /// When an issuer expires, given all known certificates for its name and key.
    fn lasts_until(&self, copies: &[&Certificate]) -> i64 {
        // A root lasts while it is configured, and an intermediate may stand beside its renewal.
        let end = |copy: &&Certificate| {
            if copy.subject == copy.signed.issuer { i64::MAX } else { copy.expires }
        };
        let configured = copies.iter().filter(|copy| self.has(copy)).map(end).max();
        // Anyone can make up a copy to present, so none may prolong another.
        let presented = || copies.iter().map(end).filter(|&end| end >= now()).min();
        configured.or_else(presented).or(copies.iter().map(end).max()).unwrap_or(i64::MAX)
    }

    fn has(&self, certificate: &Certificate) -> bool {
        self.certificates.iter().any(|own| own.fingerprint == certificate.fingerprint)
    }
}

impl ClientCertVerifier for Anchors {
    fn verify_client_cert(
        &self,
        leaf: &CertificateDer,
        rest: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let verified = self.of_clients.verify_client_cert(leaf, rest, now)?;
        if !self.lists.is_empty() {
            self.check_revocation(&[std::slice::from_ref(leaf), rest].concat())?;
        }
        Ok(verified)
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.of_clients.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.of_clients.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.of_clients.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.of_clients.supported_verify_schemes()
    }
}

impl std::fmt::Debug for Anchors {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.path.fmt(f)
    }
}
