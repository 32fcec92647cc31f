//! The keys of one request, and their rows in the ledger.

use prost::Message;
use rusqlite::Row;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::store::ledger::{Ledger, unsigned};
use crate::store::{Damage, Result, Span, StoreError};
use qdistill_core::bits::Bits;
use qdistill_core::proto;

/// A run is written anew once only one key in so many is left.
const SHRINKING: usize = 16;

pub(super) struct Run {
    pub(super) number: i64,
    pub(super) keys: usize,
    pub(super) order: proto::Order,
    pub(super) spans: Vec<Span>,
    /// For each key, a bit for each of [`Run::slaves`], which is set until that one has fetched it.
    pub(super) waiting: Bits,
    /// When the keys expire, by the store's clock.
    pub(super) expires: u64,
}

/// A row as it is stored.
struct StoredRun {
    /// The run's number, its keys and when they expire.
    numbers: [u64; 3],
    /// The order, the spans and who is waiting.
    blobs: [Vec<u8>; 3],
}

impl Run {
    /// Makes a run of keys that nobody has fetched. It gets its number when it is added.
    pub(super) fn new(order: proto::Order, spans: Vec<Span>, keys: usize, expires: u64) -> Self {
        let mut run = Self { number: 0, keys, order, spans, waiting: Bits::default(), expires };
        run.waiting = Bits::zeros(keys * run.slaves().len());
        run.waiting.invert();
        run
    }

    /// Lists the applications that the keys wait for. A key for whichever comes first counts as the
    /// first slave's.
    pub(super) fn slaves(&self) -> &[String] {
        let slaves = &self.order.slaves;
        &slaves[..if self.order.first_come { slaves.len().min(1) } else { slaves.len() }]
    }

    /// Says whether a key waits for the slave of this number.
    pub(super) fn awaits(&self, key: usize, slave: usize) -> bool {
        self.waiting.get(key * self.slaves().len() + slave)
    }

    pub(super) fn is_awaited(&self, key: usize) -> bool {
        (0..self.slaves().len()).any(|slave| self.awaits(key, slave))
    }

    pub(super) fn spans_of(&self, key: usize) -> impl Iterator<Item = Span> {
        let size = self.order.size_bytes;
        let mut skipped = key as u64 * u64::from(size);
        let mut missing = size;
        self.spans.iter().filter_map(move |span| {
            let passed = skipped.min(span.len.into()) as u32;
            let len = missing.min(span.len - passed);
            skipped -= u64::from(passed);
            missing -= len;
            (len > 0).then_some(Span { offset: span.offset + passed, len, ..*span })
        })
    }

    pub(super) fn add(&mut self, ledger: &Ledger, ids: &[Uuid]) -> Result<()> {
        self.number = ledger.count("SELECT max(number) FROM runs", ())? as i64 + 1;
        self.save_with(ledger, ids)
    }

    /// Once few keys are left, forgets the others, so that one key cannot keep a long list of IDs
    /// on the disk. Gives the IDs that then have new places.
    pub(super) fn save_or_shrink(&mut self, ledger: &Ledger) -> Result<Vec<Uuid>> {
        let most = self.keys / SHRINKING;
        let may_be_few = self.waiting.count_ones() <= most * self.slaves().len();
        let kept: Vec<_> =
            (0..self.keys).take_while(|_| may_be_few).filter(|&key| self.is_awaited(key)).collect();
        if !(1..=most).contains(&kept.len()) {
            return self.save(ledger).map(|()| Vec::new());
        }
        let all = self.ids(ledger)?;
        let slaves = 0..self.slaves().len();
        let waiting = kept.iter().flat_map(|&key| slaves.clone().map(move |slave| (key, slave)));
        let waiting = waiting.map(|(key, slave)| self.awaits(key, slave)).collect();
        let spans = Span::joined(kept.iter().flat_map(|&key| self.spans_of(key)));
        self.keys = kept.len();
        self.waiting = waiting;
        self.spans = spans;
        let ids: Vec<_> = kept.into_iter().map(|key| all[key]).collect();
        self.save_with(ledger, &ids).map(|()| ids)
    }

    fn save_with(&self, ledger: &Ledger, ids: &[Uuid]) -> Result<()> {
        let ids: Vec<u8> = ids.iter().flat_map(|id| id.into_bytes()).collect();
        let row = (self.number, &ids, checksum(&[self.number as u64], &[&ids]));
        ledger.change("REPLACE INTO run_ids VALUES (?, ?, ?)", row)?;
        self.save(ledger)
    }

    /// Writes its row, or removes its rows if nobody waits.
    fn save(&self, ledger: &Ledger) -> Result<()> {
        if self.waiting.count_ones() == 0 {
            ledger.change("DELETE FROM run_ids WHERE run = ?", [self.number])?;
            return ledger.change("DELETE FROM runs WHERE number = ?", [self.number]).map(drop);
        }
        let blobs = [
            self.order.encode_to_vec(),
            Span::to_wire(&self.spans).encode_to_vec(),
            self.waiting.to_packed(),
        ];
        let stored =
            StoredRun { numbers: [self.number as u64, self.keys as u64, self.expires], blobs };
        let [number, keys, expires] = stored.numbers.map(|n| n as i64);
        let [order, spans, waiting] = &stored.blobs;
        let row = (number, keys, order, spans, waiting, expires, stored.checksum());
        ledger.change("REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?, ?)", row).map(drop)
    }

    pub(super) fn load(ledger: &Ledger, number: i64) -> Result<Self> {
        let read = |row: &Row| {
            let numbers = [unsigned(row, 0)?, unsigned(row, 1)?, unsigned(row, 5)?];
            let stored = StoredRun { numbers, blobs: [row.get(2)?, row.get(3)?, row.get(4)?] };
            Ok((stored, row.get::<_, Vec<u8>>(6)?))
        };
        let row = ledger.row("SELECT * FROM runs WHERE number = ?", [number], read)?;
        let stored = row.filter(|(stored, checksum)| stored.checksum()[..] == checksum[..]);
        stored.and_then(|(stored, _)| stored.decode()).ok_or_else(|| damaged(number))
    }

    pub(super) fn ids(&self, ledger: &Ledger) -> Result<Vec<Uuid>> {
        let read = |row: &Row| Ok((row.get::<_, Vec<u8>>(0)?, row.get::<_, Vec<u8>>(1)?));
        match ledger.row("SELECT ids, checksum FROM run_ids WHERE run = ?", [self.number], read)? {
            Some((ids, known))
                if ids.len() == 16 * self.keys
                    && checksum(&[self.number as u64], &[&ids])[..] == known[..] =>
            {
                Ok(ids.as_chunks().0.iter().copied().map(Uuid::from_bytes).collect())
            }
            _ => Err(damaged(self.number)),
        }
    }
}

impl StoredRun {
    fn checksum(&self) -> [u8; 16] {
        checksum(&self.numbers, &self.blobs.each_ref().map(Vec::as_slice))
    }

    fn decode(self) -> Option<Run> {
        let Self { numbers: [number, keys, expires], blobs: [order, spans, waiting] } = self;
        let order = proto::Order::decode(&order[..]).ok()?;
        let spans = proto::Spans::decode(&spans[..]).ok()?;
        let run = Run::new(order, Span::from_wire(spans), keys as usize, expires);
        let waiting = Bits::from_packed(&waiting, run.waiting.len()).ok()?;
        Some(Run { number: number as i64, waiting, ..run })
    }
}

/// SQLite does not check its own pages, and a wrong row would serve the wrong bytes.
fn checksum(numbers: &[u64], blobs: &[&[u8]]) -> [u8; 16] {
    let mut digest = Sha256::new();
    let lengths = blobs.iter().map(|blob| blob.len() as u64);
    numbers.iter().copied().chain(lengths).for_each(|number| digest.update(number.to_le_bytes()));
    blobs.iter().for_each(|blob| digest.update(blob));
    digest.finalize().as_chunks().0[0]
}

fn damaged(run: i64) -> StoreError {
    StoreError::Damaged(Damage::HeldKeys(run))
}
