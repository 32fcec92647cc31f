//! A node's own certificate authority: issuing and revoking.

use std::io::Write;
use std::path::Path;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use rustls::pki_types::ServerName;
use time::{Duration, OffsetDateTime};
use zeroize::Zeroizing;

use super::{Config, Identity, Kind, NodeError, tls};
use crate::link::check_application_id;
use crate::sys;

const AUTHORITY_DAYS: i64 = 20 * 365;
const CERTIFICATE_DAYS: i64 = 5 * 365;

pub(crate) struct Authority {
    issuer: Issuer<'static, KeyPair>,
    files: Issued,
}

/// A certificate and its private key, in PEM.
pub(crate) struct Issued {
    pub(crate) cert: String,
    pub(crate) key: Zeroizing<String>,
}

impl Authority {
    pub(super) fn generate(node: &str) -> Result<Self, NodeError> {
        let make = || {
            let key = KeyPair::generate()?;
            let mut params = parameters(&format!("{node} authority"), &[], AUTHORITY_DAYS)?;
            params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
            let files =
                Issued { cert: params.self_signed(&key)?.pem(), key: key.serialize_pem().into() };
            Ok::<_, rcgen::Error>(Self { issuer: Issuer::new(params, key), files })
        };
        make().map_err(NodeError::cannot("make a certificate authority"))
    }

    pub(crate) fn load(config: &Config) -> Result<Self, NodeError> {
        let Some(key_path) = &config.tls.ca_key else {
            return Err(NodeError::Config(
                "tls.ca_key is not set, so this node cannot issue certificates".into(),
            ));
        };
        let read = |path| std::fs::read_to_string(path).map_err(NodeError::in_file(path));
        let files = Issued { cert: read(&config.tls.ca)?, key: read(key_path)?.into() };
        let key = KeyPair::from_pem(&files.key).map_err(NodeError::in_file(key_path))?;
        let issuer = Issuer::from_ca_cert_pem(&files.cert, key)
            .map_err(NodeError::in_file(&config.tls.ca))?;
        Ok(Self { issuer, files })
    }

    pub(super) fn files(&self) -> &Issued {
        &self.files
    }

    /// A certificate whose common name is `name` and whose organisational unit is its role.
    pub(crate) fn issue(
        &self,
        kind: Kind,
        name: &str,
        hosts: &[&str],
    ) -> Result<Issued, NodeError> {
        check_application_id(name).map_err(NodeError::Config)?;
        if let Some(host) = hosts.iter().find(|host| ServerName::try_from(**host).is_err()) {
            return Err(NodeError::Config(format!("{host:?} is not a host name or an IP address")));
        }
        let make = || {
            let key = KeyPair::generate()?;
            let mut params = parameters(name, hosts, CERTIFICATE_DAYS)?;
            params.distinguished_name.push(DnType::OrganizationalUnitName, kind.name());
            params.is_ca = IsCa::ExplicitNoCa;
            params.use_authority_key_identifier_extension = true;
            params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
            params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
            params
                .extended_key_usages
                .extend((kind == Kind::Node).then_some(ExtendedKeyUsagePurpose::ServerAuth));
            let cert = params.signed_by(&key, &self.issuer)?.pem();
            Ok::<_, rcgen::Error>(Issued { cert, key: key.serialize_pem().into() })
        };
        make().map_err(NodeError::cannot("issue a certificate"))
    }
}

/// Adds the certificate in `file` to the node's revoked list, which a running daemon heeds at once.
pub(crate) fn revoke(config: &Config, file: &Path) -> Result<Identity, NodeError> {
    let identity = tls::identity_in(file)?;
    let list = &config.tls.revoked;
    // The leading line break keeps the entry whole after a hand-edited last line.
    let entry = format!("\n{} {:?}\n", identity.fingerprint, identity.name);
    (sys::private_file().create(true).append(true).open(list))
        .and_then(|mut list| list.write_all(entry.as_bytes()).and_then(|()| list.sync_all()))
        .map_err(NodeError::cannot(format!("write {}", list.display())))?;
    Ok(identity)
}

fn parameters(name: &str, hosts: &[&str], days: i64) -> Result<CertificateParams, rcgen::Error> {
    let mut hosts: Vec<String> = hosts.iter().map(|&host| host.into()).collect();
    hosts.sort();
    hosts.dedup();
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    // A day early, for a site whose clock is behind.
    params.not_before = OffsetDateTime::now_utc() - Duration::days(1);
    params.not_after = params.not_before + Duration::days(days);
    Ok(params)
}
