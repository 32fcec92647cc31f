//! The pre-shared TLS keys by which routers are let in.

use std::ops::RangeInclusive;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::Identity;
use crate::config::{self, read_secret};
use crate::{Config, NodeError};
use qdistill_core::bits::WipedBytes;

const KEY_BYTES: RangeInclusive<usize> = 16..=64;

/// A pre-shared TLS key, and the application that it stands for.
#[cfg_attr(not(feature = "psk"), allow(dead_code))]
pub struct Psk {
    pub id: String,
    pub key: WipedBytes,
    application: String,
    /// A hash of the other fields. An open connection is closed once no key has its fingerprint.
    pub(super) fingerprint: String,
}

/// Reads the configured keys. One whose file is at fault is left out, and adds to `faults`.
pub(super) fn load(config: &Config, faults: &mut Vec<NodeError>) -> Vec<Arc<Psk>> {
    let mut psks: Vec<Arc<Psk>> = Vec::new();
    for psk in config.psks.iter().map(Psk::read) {
        let is_twin = |psk: &Psk, other: &Psk| {
            other.application != psk.application && other.key.ct_eq(&psk.key).into()
        };
        match psk {
            Ok(psk) if psks.iter().any(|other| is_twin(&psk, other)) => {
                faults.push(NodeError::Config(format!(
                    "psk {:?} has the key of another application's, so each could act as the other",
                    psk.id
                )))
            }
            Ok(psk) => psks.push(psk.into()),
            Err(fault) => faults.push(fault),
        }
    }
    psks
}

impl Psk {
    fn read(config::Psk { id, key: path, application }: &config::Psk) -> Result<Self, NodeError> {
        let text = read_secret(path)?;
        let digits = text.trim_ascii();
        let mut key = WipedBytes::zeros(digits.len() / 2);
        if hex::decode_to_slice(digits, &mut key).is_err() || !KEY_BYTES.contains(&key.len()) {
            return Err(NodeError::in_file(path)(
                "a pre-shared key must be 32 to 128 hexadecimal digits, as from `openssl rand -hex 32`",
            ));
        }
        let application = application.as_ref().unwrap_or(id).clone();
        let digest = Sha256::new_with_prefix(format!("{id}\0{application}\0"))
            .chain_update(&*key)
            .finalize();
        Ok(Self { id: id.clone(), key, application, fingerprint: hex::encode(&digest[..16]) })
    }

    #[cfg_attr(not(feature = "psk"), allow(dead_code))]
    pub fn identity(&self) -> Identity {
        Identity::preshared(self.application.clone(), self.fingerprint.clone())
    }
}
