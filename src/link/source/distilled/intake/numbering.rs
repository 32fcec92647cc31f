//! Telling a batch that is sent again from another under the same number, recognising one under another
//! number, and noticing a device whose counter has restarted.

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use qdistill_core::events::Raw;
use qdistill_core::hash::polynomial::{Polynomial, Word};

/// How many batches are remembered, which is twice what a queue can hold.
const MAX_DIGESTS: usize = 1 << 16;
/// Two batches with fewer of Alice's bits could be equal by chance.
const LEAST_DISTINCT_BITS: usize = 128;

/// The digests of recent batches. A digest tells of raw key, so none is ever written to disk.
pub(super) struct Numbering {
    key: Zeroizing<Word>,
    digests: HashMap<u64, Zeroizing<Word>>,
    /// The numbers of those batches, oldest first.
    order: VecDeque<u64>,
    /// The numbers of those that have joined a block, by a hash of their digest.
    spent: HashMap<u64, u64>,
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
            spent: HashMap::new(),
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
        if self.order.len() > MAX_DIGESTS
            && let Some(oldest) = self.order.pop_front()
            && let Some(digest) = self.digests.remove(&oldest)
            && self.spent.get(&self.hash_of(&digest)) == Some(&oldest)
        {
            self.spent.remove(&self.hash_of(&digest));
        }
    }

    /// Notes that Alice's remembered batch of so many `bits` has joined a block. Gives the number of an
    /// earlier one that had the same data.
    pub(super) fn spend(&mut self, number: u64, bits: usize) -> Option<u64> {
        let digest = self.digests.get(&number).filter(|_| bits >= LEAST_DISTINCT_BITS)?;
        let earlier = self.spent.insert(self.hash_of(digest), number)?;
        bool::from(self.digests.get(&earlier)?.ct_eq(&**digest)).then_some(earlier)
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

    fn hash_of(&self, digest: &Word) -> u64 {
        self.spent.hasher().hash_one(digest)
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
