//! Keys that the peer has drawn, held until each named application here has fetched them.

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
    /// Holds a key whose spans have just been drawn.
    pub(crate) fn hold(&mut self, key: &HeldKey) -> Result<()> {
        key.awaited_by().try_for_each(|slave| self.count_uncollected(slave, 1))?;
        self.save_held(key)
    }

    pub(crate) fn held(&self, id: Uuid) -> Result<Option<HeldKey>> {
        let row = self.ledger.row("SELECT * FROM held WHERE id = ?", [id.as_bytes()], read_row)?;
        row.map(Record::verify).transpose()
    }

    /// Records that `slave` has fetched a key.
    pub(crate) fn hand_out(&mut self, key: HeldKey, slave: &str) -> Result<()> {
        self.is_serving = true;
        let is_last = key.order.first_come;
        self.release(key, |other| is_last || other == slave)
    }

    pub(super) fn check_held(&self) -> Result<()> {
        let verify = |row: &Row| Ok(Record::verify(read_row(row)?).err().map(Box::new));
        let faults = self.ledger.rows("SELECT * FROM held", (), verify)?;
        faults.into_iter().flatten().next().map_or(Ok(()), |fault| Err(*fault))
    }

    /// Strikes the `done` applications off a key, and erases the key if no other awaits it.
    fn release(&mut self, mut key: HeldKey, done: impl Fn(&str) -> bool) -> Result<()> {
        for (slave, place) in key.order.slaves.iter().zip(0..u32::BITS) {
            if key.waiting >> place & 1 == 1 && done(slave) {
                key.waiting ^= 1 << place;
                self.count_uncollected(slave, -1)?;
            }
        }
        if key.waiting != 0 {
            return self.save_held(&key);
        }
        self.ledger.change("DELETE FROM held WHERE id = ?", [key.id.as_bytes()])?;
        self.erase_spans(&key.spans)
    }

    /// Erases keys whose time is up, a bounded number a call, and says how many.
    pub(crate) fn expire_held(&mut self, now: u64) -> Result<usize> {
        let sql = "SELECT * FROM held WHERE expires <= ? ORDER BY expires LIMIT 4096";
        let rows = self.ledger.rows(sql, [now as i64], read_row)?;
        let count = rows.len();
        for row in rows {
            self.release(Record::verify(row)?, |_| true)?;
        }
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

    fn save_held(&self, key: &HeldKey) -> Result<()> {
        let record = Record {
            id: key.id.into_bytes(),
            order: key.order.encode_to_vec(),
            spans: Span::to_wire(&key.spans).encode_to_vec(),
            waiting: key.waiting,
            expires: key.expires,
        };
        let checksum = record.checksum();
        let Record { id, order, spans, waiting, expires } = record;
        let row = (id, order, spans, waiting, expires as i64, checksum);
        self.ledger.change("REPLACE INTO held VALUES (?, ?, ?, ?, ?, ?)", row).map(drop)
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
