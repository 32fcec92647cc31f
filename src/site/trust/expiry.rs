//! When the certificates and revocation lists that a node depends on run out.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::{Certificate, Kind, Trust, date, now};

const WARNING_SECONDS: i64 = 30 * 86_400;

/// When one certificate or revocation list runs out.
pub struct Expiry {
    pub file: PathBuf,
    pub of: Expiring,
    /// The certificate's holder, or the list's issuer.
    pub name: String,
    /// When it expires, in seconds since 1970.
    pub time: i64,
}

/// What it is that expires.
#[derive(Clone, Copy, PartialEq)]
pub enum Expiring {
    /// The first certificate to expire in a file that the configuration names.
    Configured,
    /// The newest certificate that was issued for a name and role.
    Issued(Option<Kind>),
    /// An issuer's revocation list.
    List,
}

impl Trust {
    pub fn expiries(&self) -> Vec<Expiry> {
        let bundle = self.bundle();
        let records = &self.records;
        let clients: Vec<_> = records
            .clients
            .iter()
            .map(|file| (&file.path, file.get().unwrap_or_default()))
            .collect();
        let mut files = vec![(&bundle.own.path, &bundle.own.certificates)];
        files.extend(bundle.anchors().map(|anchors| (&anchors.path, &anchors.certificates)));
        files.extend(clients.iter().map(|(path, certificates)| (*path, &**certificates)));
        let mut expiries: Vec<_> = (files.iter())
            .filter_map(|(path, certificates)| {
                let first = certificates.iter().min_by_key(|certificate| certificate.expires)?;
                Some(Expiry::new(path, Expiring::Configured, first))
            })
            .collect();

        let issued = records.issued.get().unwrap_or_default();
        let revoked = records.revoked().unwrap_or_default();
        let configured = || files.iter().filter_map(|(_, certificates)| certificates.first());
        let mut newest = HashMap::new();
        for certificate in issued.iter().filter(|issued| !revoked.has(&issued.fingerprint)) {
            let kept = newest.entry((&certificate.label, certificate.kind)).or_insert(certificate);
            *kept = std::cmp::max_by_key(*kept, certificate, |certificate| certificate.expires);
        }
        newest.retain(|holder, issued| {
            !configured()
                .any(|own| (&own.label, own.kind) == *holder && own.expires >= issued.expires)
        });
        let path = &records.issued.path;
        expiries
            .extend(newest.values().map(|one| Expiry::new(path, Expiring::Issued(one.kind), one)));

        for lists in bundle.anchors().map(|anchors| &anchors.lists) {
            expiries.extend(lists.in_force().map(|list| Expiry {
                file: lists.path.clone(),
                of: Expiring::List,
                name: list.issuer.clone(),
                time: list.expires,
            }));
        }
        // Links may share a file, and an issuer may have several lists: the earliest date stays.
        expiries.sort_by(|a, b| (&a.file, &a.name, a.time).cmp(&(&b.file, &b.name, b.time)));
        expiries.dedup_by(|a, b| (&a.file, &a.name, a.of) == (&b.file, &b.name, b.of));
        expiries
    }
}

impl Expiry {
    fn new(file: &Path, of: Expiring, certificate: &Certificate) -> Self {
        Self { file: file.into(), of, name: certificate.label.clone(), time: certificate.expires }
    }

    pub fn is_past(&self) -> bool {
        self.time < now()
    }

    /// A warning, if it expires within 30 days. Many revocation lists last only days, so a list is
    /// reported only once it is overdue.
    pub fn warning(&self) -> Option<String> {
        let (what, ahead, remedy) = match self.of {
            Expiring::Configured => ("certificate", WARNING_SECONDS, "renew it"),
            Expiring::Issued(_) => {
                ("certificate", WARNING_SECONDS, "issue a new one, or revoke it")
            }
            Expiring::List => (
                "revocation list",
                0,
                "it still counts, but lacks whatever was revoked since. Get a new one, and reload",
            ),
        };
        (self.time < now() + ahead).then(|| {
            let verb = if self.is_past() { "has expired, on" } else { "expires on" };
            let file = self.file.display();
            let name = &self.name;
            let date = date(self.time);
            format!("{file}: the {what} of {name:?} {verb} {date}: {remedy}")
        })
    }
}
