//! Puts the errors of the TLS and HTTP libraries into words that an operator can act on.

use std::error::Error;
use std::io;

use rustls::{AlertDescription, CertificateError};
use time::OffsetDateTime;

pub(super) const VERSION_1: &str = "the certificate is of X.509 version 1, which TLS here does not take: \
    issue it again with extensions, as `qdistill cert issue` or `openssl x509 -req -extfile` does";

const SILENT: &str = "the other end does not answer: it may be frozen, or the line to it cut";

/// Describes a transport error. The text may come from the other end, so it is cut short and
/// escaped.
pub fn describe(error: &(dyn Error + 'static)) -> String {
    let mut text = String::new();
    for cause in std::iter::successors(Some(error), |&error| error.source()) {
        let io = cause.downcast_ref::<io::Error>();
        if let Some(tls) = io.and_then(io::Error::get_ref).and_then(|inner| inner.downcast_ref()) {
            return explain(tls);
        }
        if io.is_some_and(|io| io.kind() == io::ErrorKind::TimedOut)
            || cause.is::<tokio::time::error::Elapsed>()
            || cause.downcast_ref().is_some_and(hyper::Error::is_timeout)
        {
            return SILENT.into();
        }
        let status = cause.downcast_ref::<tonic::Status>();
        text = status.map_or_else(|| cause.to_string(), |status| status.message().into());
    }
    // These libraries have no error types for the following, so their texts are matched. HTTP/2
    // gives the first two when a ping goes unanswered, and the third is from TLS.
    let vague = [
        "not a result of an error",
        "because of a broken pipe",
        "without sending TLS close_notify",
    ];
    if vague.iter().any(|words| text.contains(words)) {
        return "the other end stopped answering, or hung up".into();
    }
    printable(&text)
}

pub(super) fn explain(error: &rustls::Error) -> String {
    use AlertDescription as Alert;
    let fixed = match error {
        rustls::Error::InvalidCertificate(fault) => return explain_certificate(fault),
        rustls::Error::NoCertificatesPresented => "no certificate was presented",
        rustls::Error::InvalidCertRevocationList(_) => {
            "the revocation list of the certificate's issuer does not bear its signature: get the list again"
        }
        rustls::Error::InvalidMessage(_) => "what came is not TLS, and there is no plaintext mode",
        rustls::Error::AlertReceived(Alert::CertificateRevoked) => {
            "the other end holds our certificate to be revoked"
        }
        rustls::Error::AlertReceived(Alert::CertificateExpired) => {
            "the other end holds our certificate to be out of date: check it, and both clocks"
        }
        rustls::Error::AlertReceived(Alert::UnknownCA) => {
            "the other end does not trust the authority of our certificate"
        }
        other => return printable(&other.to_string()),
    };
    fixed.into()
}

fn explain_certificate(fault: &CertificateError) -> String {
    use CertificateError::*;
    let at = |time: &rustls::pki_types::UnixTime| date(time.as_secs() as i64);
    let fixed = match fault {
        Revoked => "the certificate, or an authority above it, is revoked by its issuer's list",
        ExpiredContext { not_after, .. } => {
            return format!(
                "the certificate, or one above it, expired on {}: renew it",
                at(not_after)
            );
        }
        NotValidYetContext { not_before, .. } => {
            return format!(
                "the certificate is not valid before {}: check the clocks",
                at(not_before)
            );
        }
        UnknownIssuer => {
            "no trusted authority issued the certificate: check tls.ca or peer_ca, and that any intermediate comes with it"
        }
        BadSignature => {
            "the certificate's signature is not that of the trusted authority of that name: check tls.ca or peer_ca"
        }
        BadEncoding => "the certificate is damaged",
        NotValidForName | NotValidForNameContext { .. } => {
            return printable(&format!(
                "a node's certificate needs its name as a DNS subject alternative name ({fault})"
            ));
        }
        InvalidPurpose | InvalidPurposeContext { .. } => {
            "the certificate's extended key usage does not allow this: a client needs clientAuth, and a node serverAuth too"
        }
        UnsupportedSignatureAlgorithmContext { .. }
        | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "the certificate is signed with an algorithm that is not taken, such as SHA-1: issue it again with SHA-256"
        }
        Other(other) => match other.0.downcast_ref() {
            Some(webpki::Error::UnsupportedCertVersion) => VERSION_1,
            Some(webpki::Error::CaUsedAsEndEntity) => {
                "the certificate is an authority's: issue its holder one with CA:FALSE"
            }
            Some(webpki::Error::EndEntityUsedAsCa) => {
                "the certificate's issuer is no authority: an intermediate needs CA:TRUE"
            }
            Some(webpki::Error::UnsupportedCriticalExtension) => {
                "the certificate has an unknown critical extension: issue it again without"
            }
            _ => return printable(&format!("the certificate is not valid ({other})")),
        },
        other => return printable(&format!("the certificate is not valid ({other})")),
    };
    fixed.into()
}

/// Makes someone else's text fit for one line of a log.
pub(super) fn printable(text: &str) -> String {
    let tame = |c: char| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c };
    text.chars().take(300).map(tame).collect()
}

/// Writes seconds since 1970 as a date and time.
pub fn date(seconds: i64) -> String {
    OffsetDateTime::from_unix_timestamp(seconds).map_or_else(
        |_| "a date out of range".into(),
        |time| format!("{} {:02}:{:02} UTC", time.date(), time.hour(), time.minute()),
    )
}
