//! Authorities' revocation lists. The newest of each issuer counts, wherever it stands in the file.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use x509_parser::num_bigint::BigUint;
use x509_parser::oid_registry::OID_X509_EXT_ISSUER_DISTRIBUTION_POINT;

use super::certificate::{Signed, label};
use super::{Certificate, files};
use crate::NodeError;

#[derive(Clone, Default)]
pub(super) struct Lists {
    pub(super) path: PathBuf,
    all: Vec<List>,
}

#[derive(Clone)]
pub(super) struct List {
    pub(super) issuer: String,
    /// When the next one is due. Past that it still counts, and is reported.
    pub(super) expires: i64,
    made: i64,
    number: Option<BigUint>,
    /// An issuer may split its list into parts, of which none replaces another.
    part: Option<Vec<u8>>,
    serials: HashSet<Vec<u8>>,
    signed: Signed,
    /// The key that signed it, if that is a configured authority's.
    signer: Option<Vec<u8>>,
}

impl Lists {
    pub(super) fn read(path: Option<&Path>) -> Result<Self, NodeError> {
        let Some(path) = path else { return Ok(Self::default()) };
        let all: Result<_, _> = files::lists(path)?.iter().map(|der| List::parse(der)).collect();
        Ok(Self { path: path.into(), all: all.map_err(NodeError::in_file(path))? })
    }

    /// Checks the signatures, since a forged list with a high number would undo the true one.
    pub(super) fn signed_by(mut self, authorities: &[Certificate]) -> Result<Self, NodeError> {
        for list in &mut self.all {
            let signer = authorities.iter().find(|authority| list.signed.is_by(authority));
            list.signer = signer.map(|signer| signer.key.clone());
            let claims = |authority: &Certificate| authority.subject == list.signed.issuer;
            if signer.is_none() && authorities.iter().any(claims) {
                return Err(NodeError::in_file(&self.path)(format!(
                    "a list of {:?} does not bear that authority's signature, or has one with SHA-1: get the list again",
                    list.issuer
                )));
            }
        }
        Ok(self)
    }

    /// Whether `certificate` is revoked, or `None` if its issuer's lists are all forged. With no
    /// `issuer` at hand, as above an intermediate that is trusted alone, they are taken as they are.
    pub(super) fn revoke(
        &self,
        certificate: &Certificate,
        issuer: Option<&Certificate>,
    ) -> Option<bool> {
        let named = self.all.iter().filter(|list| list.signed.issuer == certificate.signed.issuer);
        let (own, others): (Vec<&List>, _) = named.partition(|list| match (issuer, &list.signer) {
            (Some(issuer), Some(signer)) => *signer == issuer.key,
            (Some(issuer), None) => list.signed.is_by(issuer),
            (None, _) => list.may_be_by(&certificate.signed.issuer_key_id),
        });
        if issuer.is_some() && own.is_empty() && others.iter().any(|list| list.signer.is_none()) {
            return None;
        }
        let mut newest = own.iter().filter(|list| !own.iter().any(|other| other.replaces(list)));
        Some(newest.any(|list| list.serials.contains(&certificate.serial)))
    }

    /// Those that no newer one replaces.
    pub(super) fn in_force(&self) -> impl Iterator<Item = &List> {
        self.all.iter().filter(|list| {
            !self.all.iter().any(|other| {
                (&other.signed.issuer, &other.signer) == (&list.signed.issuer, &list.signer)
                    && other.may_be_by(&list.signed.issuer_key_id)
                    && other.replaces(list)
            })
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }
}

impl List {
    fn parse(der: &[u8]) -> Result<Self, String> {
        let (_, list) = x509_parser::parse_x509_crl(der)
            .map_err(|_| "a revocation list in it is damaged: get the list again")?;
        let issuer = label(list.issuer());
        if let Err(error) = webpki::OwnedCertRevocationList::from_der(der) {
            let fault = match error {
                _ if list.extensions().is_empty() => {
                    "has no number, as a version 1 list has none: set `crlnumber` in the authority's \
                     OpenSSL configuration, and make the list again".into()
                }
                _ if list.next_update().is_none() => "has no date for the next one: make it with one".into(),
                webpki::Error::UnsupportedDeltaCrl => "is a delta list: use the full one".into(),
                webpki::Error::UnsupportedIndirectCrl => {
                    "is an indirect list: use each authority's own".into()
                }
                other => format!("has a form that is not supported ({other}): use a plain, full list"),
            };
            return Err(format!("the revocation list of {issuer:?} {fault}"));
        }
        let part = list.tbs_cert_list.find_extension(&OID_X509_EXT_ISSUER_DISTRIBUTION_POINT);
        let revoked = list.iter_revoked_certificates();
        Ok(Self {
            issuer,
            expires: list.next_update().map_or(i64::MAX, |time| time.timestamp()),
            made: list.last_update().timestamp(),
            number: list.crl_number().cloned(),
            part: part.map(|extension| extension.value.into()),
            serials: revoked.map(|entry| entry.serial().to_bytes_be()).collect(),
            signed: Signed::new(
                list.issuer(),
                list.extensions(),
                &list.signature_algorithm,
                list.tbs_cert_list.as_ref(),
                &list.signature_value.data,
            ),
            signer: None,
        })
    }

    /// Where number and date disagree on which is newer, both lists count.
    fn replaces(&self, other: &Self) -> bool {
        let by_date = self.made.cmp(&other.made);
        let numbers = self.number.as_ref().zip(other.number.as_ref());
        let by_number = numbers.map_or(by_date, |(own, other)| own.cmp(other));
        self.part == other.part && by_date.min(by_number).is_ge() && by_date.max(by_number).is_gt()
    }

    /// False only if the list names another key as its signer's.
    fn may_be_by(&self, key_id: &Option<Vec<u8>>) -> bool {
        self.signed.issuer_key_id.is_none()
            || key_id.is_none()
            || self.signed.issuer_key_id == *key_id
    }
}
