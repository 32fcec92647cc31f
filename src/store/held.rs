//! Keys that the peer has drawn, held until each named application here has fetched them.

use std::collections::BTreeMap;

use prost::Message;
use rusqlite::Row;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::ledger::unsigned;
use super::{Result, Span, Store, StoreError};
use crate::proto;

pub(crate) struct HeldKey {
    pub(crate) id: Uuid,
    pub(crate) order: proto::Order,
    pub(crate) spans: Vec<Span>,
    /// Bit i is set until the order's slave i has fetched the key.
    waiting: u32,
    /// By the store's clock.
    pub(crate) expires: u64,
}

/// A row as it is stored.
struct Record {
    id: [u8; 16],
    order: Vec<u8>,
    spans: Vec<u8>,
    waiting: u32,
    expires: u64,
}

impl HeldKey {
    /// The order names 1 to 32 slaves, or any number if only the first to come gets the key. Such a
    /// key counts as the first slave's.
    pub(crate) fn new(id: Uuid, order: proto::Order, spans: Vec<Span>, expires: u64) -> Self {
        let waiting = if order.first_come { 1 } else { ((1u64 << order.slaves.len()) - 1) as u32 };
        Self { id, order, spans, waiting, expires }
    }

    /// The applications that have yet to fetch it.
    pub(crate) fn awaited_by(&self) -> impl Iterator<Item = &String> {
        let slaves = self.order.slaves.iter().zip(0..u32::BITS);
        slaves.filter(|(_, place)| self.waiting >> place & 1 == 1).map(|(slave, _)| slave)
    }
}

impl Store {
    /// Holds keys whose spans have just been drawn.
    pub(crate) fn hold(&mut self, mut keys: Vec<HeldKey>) -> Result<()> {
        let mut counts = BTreeMap::<&str, i64>::new();
        keys.iter()
            .flat_map(HeldKey::awaited_by)
            .for_each(|slave| *counts.entry(slave).or_default() += 1);
        counts.into_iter().try_for_each(|(slave, count)| self.count_uncollected(slave, count))?;
        // In the table's own order, neighbours share its pages.
        keys.sort_unstable_by_key(|key| key.id);
        self.save_held(keys.iter())
    }

    /// Those of these keys that are held, in the same order.
    pub(crate) fn all_held(&self, ids: &[Uuid]) -> Result<Vec<HeldKey>> {
        let rows = self.ledger.row_for_each(
            "SELECT * FROM held WHERE id = ?",
            ids.iter().map(|id| [id.as_bytes()]),
            read_row,
        )?;
        rows.into_iter().map(Record::verify).collect()
    }

    /// Records that `slave` has fetched these keys.
    pub(crate) fn hand_out(&mut self, keys: Vec<HeldKey>, slave: &str) -> Result<()> {
        self.is_serving = true;
        self.release(keys, |order, other| order.first_come || other == slave)
    }

    pub(super) fn check_held(&self) -> Result<()> {
        let verify = |row: &Row| Ok(Record::verify(read_row(row)?).err().map(Box::new));
        let faults = self.ledger.rows("SELECT * FROM held", (), verify)?;
        faults.into_iter().flatten().next().map_or(Ok(()), |fault| Err(*fault))
    }

    /// Strikes the `done` applications off some keys, and erases those that no other awaits.
    fn release(
        &mut self,
        mut keys: Vec<HeldKey>,
        done: impl Fn(&proto::Order, &str) -> bool,
    ) -> Result<()> {
        let mut struck = BTreeMap::<&str, i64>::new();
        for HeldKey { order, waiting, .. } in &mut keys {
            for (slave, place) in order.slaves.iter().zip(0..u32::BITS) {
                if *waiting >> place & 1 == 1 && done(order, slave) {
                    *waiting ^= 1 << place;
                    *struck.entry(slave).or_default() += 1;
                }
            }
        }
        struck.into_iter().try_for_each(|(slave, count)| self.count_uncollected(slave, -count))?;
        let spent = keys.iter().filter(|key| key.waiting == 0).flat_map(|key| &key.spans);
        self.erase_spans(&Span::joined(spent))?;
        keys.sort_unstable_by_key(|key| key.id);
        let spent = keys.iter().filter(|key| key.waiting == 0).map(|key| [key.id.as_bytes()]);
        self.ledger.change_each("DELETE FROM held WHERE id = ?", spent)?;
        self.save_held(keys.iter().filter(|key| key.waiting != 0))
    }

    /// Erases keys whose time is up, a bounded number a call, and says how many.
    pub(crate) fn expire_held(&mut self, now: u64) -> Result<usize> {
        let sql = "SELECT * FROM held WHERE expires <= ? ORDER BY expires LIMIT 4096";
        let rows = self.ledger.rows(sql, [now as i64], read_row)?;
        let count = rows.len();
        self.release(rows.into_iter().map(Record::verify).collect::<Result<_>>()?, |_, _| true)?;
        Ok(count)
    }

    pub(crate) fn uncollected(&self, application: &str) -> Result<u64> {
        self.ledger.count("SELECT keys FROM uncollected WHERE application = ?", [application])
    }

    pub(crate) fn all_uncollected(&self) -> Result<u64> {
        self.ledger.count("SELECT sum(keys) FROM uncollected", ())
    }

    fn count_uncollected(&self, application: &str, change: i64) -> Result<()> {
        let sql =
            "INSERT INTO uncollected VALUES (?1, ?2) ON CONFLICT DO UPDATE SET keys = keys + ?2";
        self.ledger.change(sql, (application, change)).map(drop)
    }

    fn save_held<'a>(&self, keys: impl Iterator<Item = &'a HeldKey>) -> Result<()> {
        let row = |key: &HeldKey| {
            let record = Record {
                id: key.id.into_bytes(),
                order: key.order.encode_to_vec(),
                spans: Span::to_wire(&key.spans).encode_to_vec(),
                waiting: key.waiting,
                expires: key.expires,
            };
            let checksum = record.checksum();
            let Record { id, order, spans, waiting, expires } = record;
            (id, order, spans, waiting, expires as i64, checksum)
        };
        self.ledger
            .change_each("REPLACE INTO held VALUES (?, ?, ?, ?, ?, ?)", keys.map(row))
            .map(drop)
    }
}

fn read_row(row: &Row) -> rusqlite::Result<(Record, [u8; 16])> {
    let (id, order, spans, waiting) = (row.get(0)?, row.get(1)?, row.get(2)?, row.get(3)?);
    Ok((Record { id, order, spans, waiting, expires: unsigned(row, 4)? }, row.get(5)?))
}

impl Record {
    /// SQLite does not check its own pages, and a wrong row would serve the wrong bytes.
    fn checksum(&self) -> [u8; 16] {
        let numbers =
            [self.waiting.into(), self.expires, self.order.len() as u64].map(u64::to_le_bytes);
        let digest = Sha256::new().chain_update(self.id).chain_update(numbers.as_flattened());
        digest.chain_update(&self.order).chain_update(&self.spans).finalize().as_chunks().0[0]
    }

    fn verify((record, checksum): (Self, [u8; 16])) -> Result<HeldKey> {
        let id = Uuid::from_bytes(record.id);
        let order = proto::Order::decode(&record.order[..]);
        match (order, proto::Spans::decode(&record.spans[..])) {
            (Ok(order), Ok(spans)) if record.checksum() == checksum => {
                let Self { waiting, expires, .. } = record;
                Ok(HeldKey { id, order, spans: Span::from_wire(spans), waiting, expires })
            }
            _ => Err(StoreError::Damaged(format!("the record of key {id} fails its checksum"))),
        }
    }
}
