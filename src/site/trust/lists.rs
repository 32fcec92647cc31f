//! The certificate revocation lists of the authorities. The newest of each issuer applies, wherever
//! it stands in the file.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use x509_parser::num_bigint::BigUint;
use x509_parser::oid_registry::OID_X509_EXT_ISSUER_DISTRIBUTION_POINT;

use super::certificate::{Signed, label};
use super::error::{FileError, ListFault};
use super::{Certificate, files};
use crate::NodeError;

/// The revocation lists in one file.
#[derive(Clone, Default)]
pub(super) struct RevocationLists {
    pub(super) path: PathBuf,
    all: Vec<List>,
}

/// One revocation list.
#[derive(Clone)]
pub(super) struct List {
    pub(super) issuer: String,
    /// When the next list is due. After that this one still applies, and is reported as overdue.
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

/// What the revocation lists say about one certificate.
pub(super) enum ListStatus {
    NotRevoked,
    Revoked,
    /// There are lists in its issuer's name, but none bears that issuer's signature.
    Forged,
}

impl RevocationLists {
    pub(super) fn read(path: Option<&Path>) -> Result<Self, NodeError> {
        let Some(path) = path else { return Ok(Self::default()) };
        let all: Result<_, _> = files::lists(path)?.iter().map(|der| List::parse(der)).collect();
        Ok(Self { path: path.into(), all: all.map_err(NodeError::in_file(path))? })
    }

    /// Checks the lists' signatures, since a forged list with a high number would undo the true
    /// one.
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

    /// What the lists say about `certificate`. With no `issuer` at hand, as above an intermediate
    /// that is trusted alone, their signatures are not checked.
    pub(super) fn status_of(
        &self,
        certificate: &Certificate,
        issuer: Option<&Certificate>,
    ) -> ListStatus {
        let named = self.all.iter().filter(|list| list.signed.issuer == certificate.signed.issuer);
        let (own, others): (Vec<&List>, _) = named.partition(|list| match (issuer, &list.signer) {
            (Some(issuer), Some(signer)) => *signer == issuer.key,
            (Some(issuer), None) => list.signed.is_by(issuer),
            (None, _) => list.may_be_by(&certificate.signed.issuer_key_id),
        });
        if issuer.is_some() && own.is_empty() && others.iter().any(|list| list.signer.is_none()) {
            return ListStatus::Forged;
        }
        let mut newest = own.iter().filter(|list| !own.iter().any(|other| other.replaces(list)));
        let is_listed = newest.any(|list| list.serials.contains(&certificate.serial));
        if is_listed { ListStatus::Revoked } else { ListStatus::NotRevoked }
    }

    /// The lists that no newer one replaces.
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
    fn parse(der: &[u8]) -> Result<Self, FileError> {
        let (_, list) = x509_parser::parse_x509_crl(der).map_err(|_| FileError::DamagedList)?;
        let issuer = label(list.issuer());
        if let Err(error) = webpki::OwnedCertRevocationList::from_der(der) {
            let fault = match error {
                _ if list.extensions().is_empty() => ListFault::NoNumber,
                _ if list.next_update().is_none() => ListFault::NoNextUpdate,
                webpki::Error::UnsupportedDeltaCrl => ListFault::Delta,
                webpki::Error::UnsupportedIndirectCrl => ListFault::Indirect,
                other => ListFault::Other(other),
            };
            return Err(FileError::UnsupportedList { issuer, fault });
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

    /// Whether this list is newer than `other`. Where number and date disagree, neither replaces
    /// the other, and both apply.
    fn replaces(&self, other: &Self) -> bool {
        let by_date = self.made.cmp(&other.made);
        let numbers = self.number.as_ref().zip(other.number.as_ref());
        let by_number = numbers.map_or(by_date, |(own, other)| own.cmp(other));
        self.part == other.part && by_date.min(by_number).is_ge() && by_date.max(by_number).is_gt()
    }

    /// Whether the key with this ID may have signed the list. It is false only if the list names
    /// another key.
    fn may_be_by(&self, key_id: &Option<Vec<u8>>) -> bool {
        self.signed.issuer_key_id.is_none()
            || key_id.is_none()
            || self.signed.issuer_key_id == *key_id
    }
}
