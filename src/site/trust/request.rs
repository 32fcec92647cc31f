//! Reads a certificate signing request (PKCS#10) from a piece of equipment. Only its key and its
//! common name are used.

use std::path::Path;

use base64::prelude::*;
use rcgen::SubjectPublicKeyInfo;
use rustls::pki_types::CertificateSigningRequestDer;
use rustls::pki_types::pem::PemObject;
use x509_parser::asn1_rs::Tag;
use x509_parser::error::X509Error;
use x509_parser::oid_registry::OID_PKCS1_RSASSAPSS;
use x509_parser::prelude::{AttributeTypeAndValue, FromDer, X509CertificationRequest};
use x509_parser::public_key::PublicKey;
use x509_parser::signature_algorithm::SignatureAlgorithm;

use super::pss;
use super::tls::UNUSABLE_KEY;
use crate::NodeError;
use crate::config::read_text;

/// A request whose signature has been checked.
pub struct Request {
    pub name: Option<String>,
    pub key: SubjectPublicKeyInfo,
}

/// Why a file holds no request that can be granted.
#[derive(Debug, thiserror::Error)]
enum RequestError {
    #[error("it holds no whole certificate request, in PEM, base64 or DER")]
    Missing,
    #[error("an RSA key must have 2048 to 8192 bits")]
    RsaSize,
    #[error(
        "its key is restricted to RSA-PSS, and TLS here could not let its holder in: make an ordinary RSA key, which may still sign with PSS"
    )]
    PssOnlyKey,
    #[error("{UNUSABLE_KEY}")]
    UnusableKey,
    #[error(
        "its signature is of a kind that is not taken: make it with SHA-256 or SHA-384, and a key of P-256, P-384, Ed25519 or RSA"
    )]
    SignatureKind,
    #[error("its signature is wrong, so it is damaged or not from the key's holder")]
    WrongSignature,
}

impl Request {
    /// Reads a request in PEM, bare base64 or DER, and checks its signature.
    pub fn read(path: &Path) -> Result<Self, NodeError> {
        let bytes = std::fs::read(path).map_err(NodeError::in_file(path))?;
        let is_der = X509CertificationRequest::from_der(&bytes).is_ok();
        let der = if is_der { bytes } else { decode(&read_text(path).unwrap_or_default()) };
        Self::parse(&der).map_err(NodeError::in_file(path))
    }

    fn parse(der: &[u8]) -> Result<Self, RequestError> {
        let (_, request) =
            X509CertificationRequest::from_der(der).or(Err(RequestError::Missing))?;
        let info = &request.certification_request_info;
        if matches!(info.subject_pki.parsed(), Ok(PublicKey::RSA(key)) if !(2048..=8192).contains(&key.key_size()))
        {
            return Err(RequestError::RsaSize);
        }
        if info.subject_pki.algorithm.algorithm == OID_PKCS1_RSASSAPSS {
            return Err(RequestError::PssOnlyKey);
        }
        let key = SubjectPublicKeyInfo::from_der(info.subject_pki.raw)
            .or(Err(RequestError::UnusableKey))?;
        verify(&request).map_err(|error| match error {
            X509Error::SignatureUnsupportedAlgorithm => RequestError::SignatureKind,
            _ => RequestError::WrongSignature,
        })?;
        let name = info.subject.iter_common_name().next().and_then(text_of);
        Ok(Self { name, key })
    }
}

/// Decodes the request in `text`, or gives no bytes. A router prints bare base64 between lines of
/// its own words.
fn decode(text: &str) -> Vec<u8> {
    // Some routers still write the older label.
    let text = text.replace(" NEW CERTIFICATE REQUEST", " CERTIFICATE REQUEST");
    if let Ok(der) = CertificateSigningRequestDer::from_pem_slice(text.as_bytes()) {
        return der.to_vec();
    }
    let is_base64 =
        |line: &&str| line.chars().all(|c| c.is_ascii_alphanumeric() || "+/=".contains(c));
    let digits: String = text.lines().map(str::trim).filter(is_base64).collect();
    BASE64_STANDARD_NO_PAD.decode(digits.trim_end_matches('=')).unwrap_or_default()
}

fn verify(request: &X509CertificationRequest) -> Result<(), X509Error> {
    let info = &request.certification_request_info;
    match (SignatureAlgorithm::try_from(&request.signature_algorithm), info.subject_pki.parsed()) {
        (Ok(SignatureAlgorithm::RSASSA_PSS(parameters)), Ok(PublicKey::RSA(key))) => {
            pss::verify(&key, &parameters, info.raw, &request.signature_value.data)
        }
        _ => request.verify_signature(),
    }
}

/// Decodes a name from any of the string types that X.500 allows.
fn text_of(name: &AttributeTypeAndValue) -> Option<String> {
    let bytes = name.as_slice();
    match name.attr_value().tag() {
        // As in OpenSSL, it is taken for Latin-1.
        Tag::T61String => Some(bytes.iter().copied().map(char::from).collect()),
        Tag::BmpString => {
            let (units, []) = bytes.as_chunks() else { return None };
            char::decode_utf16(units.iter().copied().map(u16::from_be_bytes))
                .map(Result::ok)
                .collect()
        }
        Tag::UniversalString => {
            let (units, []) = bytes.as_chunks() else { return None };
            units.iter().copied().map(u32::from_be_bytes).map(char::from_u32).collect()
        }
        _ => name.as_str().ok().map(String::from),
    }
}
