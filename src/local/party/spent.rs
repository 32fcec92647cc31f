//! What a party has used, and must not use again.

use std::collections::VecDeque;

use sha2::{Digest, Sha256};

use super::AuthKey;
use crate::distill::Error;
use qdistill_core::events::Raw;

const REMEMBERED: usize = 4096;

#[derive(Default)]
pub(super) struct Spent {
    keys: Latest,
    inputs: Latest,
}

/// The digests of the latest secrets that were used, cut short so that they reveal little.
#[derive(Default)]
struct Latest(VecDeque<[u8; 8]>);

/// What a caller has given for a second time.
#[derive(Debug, thiserror::Error)]
enum Reuse {
    #[error("this authentication key was given before, and each serves for one call")]
    AuthKey,
    #[error("this input was given before, and part of it has been disclosed")]
    Input,
}

impl Spent {
    pub(super) fn admit_key(&mut self, key: &AuthKey) -> Result<(), Error> {
        self.keys.admit(Sha256::new_with_prefix(&*key.0), Reuse::AuthKey)
    }

    /// Refuses an input that was given before. Bob discloses bits to whoever poses as Alice, so the true
    /// Alice may never have seen the block that spent them.
    pub(super) fn admit_input(&mut self, batch: &Raw) -> Result<(), Error> {
        let mut hasher = Sha256::new();
        match batch.shape().span.filter(|span| span.is_timed) {
            // Each reading draws the times' low digits, and the bits of double clicks, anew.
            Some(span) => [span.first, span.end]
                .iter()
                .for_each(|time| hasher.update((time >> 24).to_le_bytes())),
            None => batch.pack(&mut |bytes| hasher.update(bytes)),
        }
        self.inputs.admit(hasher, Reuse::Input)
    }
}

impl Latest {
    fn admit(&mut self, hasher: Sha256, refusal: Reuse) -> Result<(), Error> {
        let digest = hasher.finalize().as_chunks().0[0];
        if self.0.contains(&digest) {
            return Err(Error::input(refusal));
        }
        self.0.truncate(REMEMBERED - 1);
        self.0.push_front(digest);
        Ok(())
    }
}
