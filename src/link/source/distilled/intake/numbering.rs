//! Telling a batch that is sent again from another under the same number, and noticing a device
//! whose counter has restarted.

use std::collections::{HashMap, VecDeque};

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use qdistill_core::events::Raw;
use qdistill_core::hash::polynomial::{Polynomial, Word};

/// How many batches are remembered, which is twice what a queue can hold.
const MAX_DIGESTS: usize = 1 << 16;

/// The digests of recent batches. A digest tells of raw key, so none is ever written to disk.
pub(super) struct Numbering {
    key: Zeroizing<Word>,
    digests: HashMap<u64, Zeroizing<Word>>,
    /// The numbers of those batches, oldest first.
    order: VecDeque<u64>,
    run: Option<Clashes>,
}

/// Consecutive numbers that have all clashed.
#[derive(Clone, Copy)]
struct Clashes {
    first: u64,
    last: u64,
    began_ms: u64,
}

impl Numbering {
    pub(super) fn new(secret: &[u8]) -> Self {
        let key = Sha256::new().chain_update("batch digests").chain_update(secret).finalize();
        Self {
            key: Zeroizing::new(key.as_chunks().0[0]),
            digests: HashMap::new(),
            order: VecDeque::new(),
            run: None,
        }
    }

    pub(super) fn knows(&self, number: u64) -> bool {
        self.digests.contains_key(&number)
    }

    pub(super) fn remember(&mut self, number: u64, raw: &Raw) {
        if self.digests.insert(number, self.digest(raw)).is_none() {
            self.order.push_back(number);
        }
        if self.order.len() > MAX_DIGESTS {
            self.order.pop_front().map(|oldest| self.digests.remove(&oldest));
        }
    }

    /// Says whether this is the batch that had this number, or gives `None` if that one is not
    /// remembered.
    pub(super) fn is_same(&self, number: u64, raw: &Raw) -> Option<bool> {
        Some(self.digests.get(&number)?.ct_eq(&*self.digest(raw)).into())
    }

    pub(super) fn note_clash(&mut self, number: u64, now: u64) {
        self.run = Some(match self.run {
            Some(run) if number == run.last || number == run.last + 1 => {
                Clashes { last: number, ..run }
            }
            _ => Clashes { first: number, last: number, began_ms: now },
        });
    }

    /// Says whether a free number continues a run of clashes, and would pair with a batch that the
    /// peer had before them. It says so only once, so that a sender who knows better can insist.
    pub(super) fn suspects(&mut self, number: u64, peer_has_since: Option<u64>) -> bool {
        let Some(run) = self.run.take() else { return false };
        // One clash at a high number is more likely a slip.
        let has_restarted = run.last > run.first || run.first <= 1;
        let is_old = peer_has_since.is_some_and(|since| since < run.began_ms);
        let is_suspect = has_restarted && is_old && number == run.last + 1;
        self.run = is_suspect.then_some(Clashes { last: number, ..run });
        is_suspect
    }

    fn digest(&self, raw: &Raw) -> Zeroizing<Word> {
        let mut hash = Polynomial::new(&self.key);
        let shape = raw.shape();
        raw.show_bytes(&mut |bytes| hash.absorb(bytes));
        let mut digest = hash.hash_with(&[]);
        let marks = [shape.len as u64, shape.span.map_or(0, |span| span.end.wrapping_add(1))];
        let marks = marks.map(u64::to_le_bytes);
        digest.iter_mut().zip(marks.as_flattened()).for_each(|(byte, mark)| *byte ^= mark);
        digest
    }
}
