//! Equipment's requests for a certificate (PKCS#10). Only the key and the common name are taken from one.

use std::path::Path;

use rcgen::SubjectPublicKeyInfo;
use rustls::pki_types::CertificateSigningRequestDer;
use rustls::pki_types::pem::PemObject;
use x509_parser::error::X509Error;
use x509_parser::prelude::{FromDer, X509CertificationRequest};
use x509_parser::public_key::PublicKey;

use super::tls::UNUSABLE_KEY;
use crate::node::NodeError;
use crate::node::config::read_text;

pub(crate) struct Request {
    pub(crate) name: Option<String>,
    pub(crate) key: SubjectPublicKeyInfo,
}

impl Request {
    /// In PEM or DER.
    pub(crate) fn read(path: &Path) -> Result<Self, NodeError> {
        // Some routers still write the older label.
        let text = read_text(path)
            .unwrap_or_default()
            .replace(" NEW CERTIFICATE REQUEST", " CERTIFICATE REQUEST");
        let der = match CertificateSigningRequestDer::from_pem_slice(text.as_bytes()) {
            Ok(der) => der.to_vec(),
            Err(_) => std::fs::read(path).map_err(NodeError::in_file(path))?,
        };
        Self::parse(&der).map_err(NodeError::in_file(path))
    }

    fn parse(der: &[u8]) -> Result<Self, &'static str> {
        let (_, request) = X509CertificationRequest::from_der(der)
            .or(Err("it holds no whole certificate request, in PEM or DER"))?;
        let info = &request.certification_request_info;
        if matches!(info.subject_pki.parsed(), Ok(PublicKey::RSA(key)) if !(2048..=8192).contains(&key.key_size()))
        {
            return Err("an RSA key must have 2048 to 8192 bits");
        }
        let key = SubjectPublicKeyInfo::from_der(info.subject_pki.raw).or(Err(UNUSABLE_KEY))?;
        request.verify_signature().map_err(|error| match error {
            X509Error::SignatureUnsupportedAlgorithm => {
                "its signature is of a kind that is not taken: make it with SHA-256 or SHA-384, and a key of P-256, P-384, Ed25519 or RSA"
            }
            _ => "its signature is wrong, so it is damaged or not from the key's holder",
        })?;
        let name = info.subject.iter_common_name().next().and_then(|name| name.as_str().ok());
        Ok(Self { name: name.map(String::from), key })
    }
}
