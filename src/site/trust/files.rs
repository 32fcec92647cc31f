//! Reads certificates, keys and revocation lists from PEM files. An error says what the file holds
//! instead.

use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use zeroize::Zeroizing;

use super::Certificate;
use super::error::FileError;
use super::explain::printable;
use crate::NodeError;
use qdistill_core::bits::WipedBytes;

/// Reads the certificates in a file, which must have at least one.
pub(super) fn certificates(path: &Path) -> Result<Vec<Certificate>, NodeError> {
    read(path, |bytes| {
        parse_certificates(bytes).and_then(|all| at_least_one(all, bytes, "certificate"))
    })
}

pub(super) fn parse_certificates(bytes: &[u8]) -> Result<Vec<Certificate>, FileError> {
    blocks::<CertificateDer>(bytes, "CERTIFICATE", "x509")?.iter().map(Certificate::parse).collect()
}

/// Reads the revocation lists in a file, which must have at least one.
pub(super) fn lists(path: &Path) -> Result<Vec<CertificateRevocationListDer<'static>>, NodeError> {
    read(path, |bytes| at_least_one(blocks(bytes, "X509 CRL", "crl")?, bytes, "revocation list"))
}

pub(super) fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, NodeError> {
    read(path, |bytes| {
        let text = text(bytes, "pkey")?;
        if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
            return Err(FileError::EncryptedKey);
        }
        let keys = PrivateKeyDer::pem_slice_iter(text.as_bytes()).collect::<Result<_, _>>();
        Ok(at_least_one(keys.map_err(|_| FileError::DamagedPem)?, bytes, "private key")?
            .swap_remove(0))
    })
}

/// A file that is read again whenever it changes. One that is not there counts as empty.
pub(super) struct WatchedFile<T> {
    pub(super) path: PathBuf,
    parse: fn(&[u8]) -> Result<T, FileError>,
    seen: Mutex<Option<(Stamp, Arc<T>)>>,
}

/// Identifies one state of a file: its inode, its size, and the seconds and nanoseconds of its last change.
type Stamp = (u64, u64, i64, i64);

impl<T: Default> WatchedFile<T> {
    pub(super) fn new(path: &Path, parse: fn(&[u8]) -> Result<T, FileError>) -> Self {
        Self { path: path.into(), parse, seen: Mutex::default() }
    }

    pub(super) fn get(&self) -> io::Result<Arc<T>> {
        let stamp = match self.path.metadata() {
            Ok(meta) if meta.is_file() => (meta.ino(), meta.len(), meta.ctime(), meta.ctime_nsec()),
            Ok(meta) if meta.is_dir() => return Err(ErrorKind::IsADirectory.into()),
            // A device or a pipe, such as /dev/null, has no content to wait for.
            Ok(_) => return Ok(Arc::default()),
            // A link that leads nowhere may be a volume that is not mounted.
            Err(error) if error.kind() == ErrorKind::NotFound && !self.path.is_symlink() => {
                return Ok(Arc::default());
            }
            Err(error) => return Err(error),
        };
        let mut seen = self.seen.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, content)) = seen.as_ref().filter(|(old, _)| *old == stamp) {
            return Ok(content.clone());
        }
        let content = (self.parse)(&std::fs::read(&self.path)?).map_err(io::Error::other)?;
        Ok(seen.insert((stamp, Arc::new(content))).1.clone())
    }
}

fn read<T>(path: &Path, parse: impl Fn(&[u8]) -> Result<T, FileError>) -> Result<T, NodeError> {
    let bytes = WipedBytes::from(std::fs::read(path).map_err(NodeError::in_file(path))?);
    parse(&bytes).map_err(NodeError::in_file(path))
}

fn blocks<T: PemObject>(
    bytes: &[u8],
    label: &str,
    tool: &'static str,
) -> Result<Vec<T>, FileError> {
    let text = text(bytes, tool)?;
    let items: Vec<T> = T::pem_slice_iter(text.as_bytes())
        .collect::<Result<_, _>>()
        .map_err(|_| FileError::DamagedPem)?;
    // The parser passes over what it does not recognise, and a lost list would let its holders in.
    let begin = format!("-----BEGIN {label}-----");
    let begun = text.lines().filter(|line| !line.starts_with('#') && line.contains(&begin));
    if begun.count() > items.len() { Err(FileError::DamagedPem) } else { Ok(items) }
}

/// The file's text, without the byte order marks that editors leave, also in the middle of joined
/// files. `tool` is the OpenSSL command that would convert it from DER.
fn text(bytes: &[u8], tool: &'static str) -> Result<Zeroizing<String>, FileError> {
    if matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) {
        return Err(FileError::Utf16);
    }
    // DER is full of these bytes, which mark its integers and strings.
    if bytes.iter().any(|byte| (1..=6).contains(byte)) {
        return Err(FileError::Binary { tool });
    }
    Ok(String::from_utf8_lossy(bytes).replace('\u{feff}', "").into())
}

fn at_least_one<T>(items: Vec<T>, bytes: &[u8], wanted: &'static str) -> Result<Vec<T>, FileError> {
    if !items.is_empty() {
        return Ok(items);
    }
    let text = String::from_utf8_lossy(bytes);
    let label = text.split("-----BEGIN ").nth(1).and_then(|rest| rest.split(['-', '\n']).next());
    Err(match label {
        Some(label) => FileError::OtherKind { found: printable(label), wanted },
        None => FileError::Missing { wanted },
    })
}
