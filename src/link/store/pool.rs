//! Distilled key that has yet to be drawn.
//!
//! Each block is split between the two sides when it is made: Alice draws from the front and Bob
//! from the back. A side draws only from its own share, so no message, true or forged, can make both
//! draw the same byte. A share grows only by what the other side has durably given up.

use std::ops::Range;

use rusqlite::Row;

use super::ledger::unsigned;
use super::{Damage, Identity, Result, Store, StoreError};
use qdistill_core::bits::WipedBytes;
use qdistill_core::proto;
use qdistill_core::protocol::{DistilledKey, Role};
use qdistill_core::secrecy::Secrecy;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct StoredBlock {
    pub(crate) number: u64,
    bytes: u32,
    /// By each side, from its end.
    pub(crate) drawn: [u32; 2],
    /// All that each side has ever ceded; for the peer, as far as its tags have shown.
    pub(crate) given: [u64; 2],
    /// The peer is known to have the block too.
    confirmed: bool,
    /// A block of an earlier format has none, until the peer is known to hold the same one.
    pub(crate) identity: Option<Identity>,
}

/// A range of one block's bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) block: u64,
    pub(crate) offset: u32,
    pub(crate) len: u32,
}

impl StoredBlock {
    /// The bytes that nobody has drawn.
    pub(crate) fn left(&self) -> u32 {
        self.bytes.saturating_sub(self.drawn[0]).saturating_sub(self.drawn[1])
    }

    /// The bytes that `side` may draw.
    pub(crate) fn share(&self, side: Role) -> u32 {
        let own = side.index();
        let other = side.peer().index();
        let half = (self.bytes + own as u32) / 2;
        let granted = u64::from(half).saturating_add(self.given[other]);
        let used = self.given[own].saturating_add(self.drawn[own].into());
        granted.saturating_sub(used).min(self.drawable().into()) as u32
    }

    /// Marks the next `len` bytes from `side`'s end as drawn, or as many as are left.
    pub(crate) fn draw(&mut self, side: Role, len: u32) -> Span {
        let len = len.min(self.left());
        let before = self.drawn[side.index()];
        self.drawn[side.index()] += len;
        let offset = match side {
            Role::Alice => before,
            Role::Bob => self.bytes.saturating_sub(before + len),
        };
        Span { block: self.number, offset, len }
    }

    /// The bytes that are left once each side has drawn at least so many.
    pub(crate) fn left_after(&self, drawn: [u32; 2]) -> Span {
        let offset = self.drawn[0].max(drawn[0]).min(self.bytes);
        let len = (self.bytes - offset).saturating_sub(self.drawn[1].max(drawn[1]));
        Span { block: self.number, offset, len }
    }

    /// All that `side` has ceded of these blocks.
    pub(crate) fn transferred_by(side: Role, blocks: &[Self]) -> proto::Shares {
        let gifts = blocks.iter().map(|block| (block.number, block.given[side.index()]));
        let (blocks, given) = gifts.filter(|&(_, given)| given > 0).unzip();
        proto::Shares { blocks, given }
    }

    fn drawable(&self) -> u32 {
        if self.confirmed { self.left() } else { 0 }
    }

    fn from_row(row: &Row) -> rusqlite::Result<Self> {
        Ok(Self {
            number: unsigned(row, 0)?,
            bytes: row.get::<_, u32>(1)?.min(u32::MAX / 2),
            drawn: [row.get(2)?, row.get(3)?],
            given: [unsigned(row, 4)?, unsigned(row, 5)?],
            confirmed: row.get(6)?,
            identity: row
                .get::<_, Option<i64>>(9)?
                .and_then(|bits| Identity::from_number(bits as u64)),
        })
    }
}

impl Span {
    /// The same bytes in the same order, with neighbours joined.
    pub(crate) fn joined(spans: impl Iterator<Item = Self>) -> Vec<Self> {
        let mut joined: Vec<Self> = Vec::new();
        for span in spans {
            match joined.last_mut() {
                Some(last)
                    if last.block == span.block && last.range().end == span.range().start =>
                {
                    last.len += span.len
                }
                _ => joined.push(span),
            }
        }
        joined
    }

    pub(crate) fn to_wire(spans: &[Self]) -> proto::Spans {
        proto::Spans {
            blocks: spans.iter().map(|span| span.block).collect(),
            offsets: spans.iter().map(|span| span.offset).collect(),
            lengths: spans.iter().map(|span| span.len).collect(),
        }
    }

    pub(crate) fn from_wire(spans: proto::Spans) -> Vec<Self> {
        let columns = spans.blocks.into_iter().zip(spans.offsets).zip(spans.lengths);
        columns.map(|((block, offset), len)| Self { block, offset, len }).collect()
    }

    fn range(&self) -> Range<usize> {
        self.offset as usize..self.offset as usize + self.len as usize
    }
}

impl Store {
    /// P9: stores a block's pads and key. Neither is used until the block is confirmed.
    ///
    /// `label` is the key's own, or worse. Pads whose secrecy is not established are kept only in a
    /// pool that is marked as having such pads.
    pub(crate) fn add_block(
        &mut self,
        number: u64,
        identity: Identity,
        key: DistilledKey,
        label: Secrecy,
    ) -> Result<()> {
        let label = label.max(key.secrecy());
        self.ledger.change("INSERT INTO unconfirmed VALUES (?)", [number as i64])?;
        if label != Secrecy::NotEstablished || self.state.auth_health.is_unestablished {
            self.add_pads(number, key.refill(), key.expose_pads())?;
        }
        let bytes = key.expose_key().len() as u32;
        if bytes > 0 {
            self.add_file(&key_file(number), key.expose_key())?;
            if label != Secrecy::Established {
                self.label_block(number, label)?;
            }
            let block = StoredBlock {
                number,
                bytes,
                drawn: [0; 2],
                given: [0; 2],
                confirmed: false,
                identity: Some(identity),
            };
            self.save_block(&block)?;
        }
        Ok(())
    }

    pub(crate) fn unconfirmed_blocks(&self) -> Result<Vec<u64>> {
        self.ledger.rows("SELECT block FROM unconfirmed", (), |row| unsigned(row, 0))
    }

    /// Ends a block's wait: it is served if the peer has it too, and erased if not.
    pub(crate) fn settle_block(&mut self, number: u64, peer_has_it: bool) -> Result<()> {
        self.ledger.change("DELETE FROM unconfirmed WHERE block = ?", [number as i64])?;
        self.state.blocks_ok += u64::from(peer_has_it);
        if !peer_has_it {
            self.retain_pads(|origin| origin != number)?;
        }
        match self.block(number)? {
            Some(block) if peer_has_it => {
                self.save_block(&StoredBlock { confirmed: true, ..block })
            }
            Some(block) => self.skip_taken(block, [u32::MAX; 2]),
            None => Ok(()),
        }
    }

    /// The bytes left to draw, in both shares.
    pub(crate) fn stored_bytes(&self) -> u64 {
        self.state.stored_bytes
    }

    /// Compares the blocks with the counters, which had a checksum before the blocks had one.
    pub(super) fn check_blocks(&self) -> Result<()> {
        let drawable: u64 = self.blocks()?.iter().map(|block| u64::from(block.drawable())).sum();
        if drawable != self.state.stored_bytes {
            return Err(StoreError::Damaged(Damage::BlocksAgainstCounters));
        }
        Ok(())
    }

    pub(crate) fn block_count(&self) -> Result<u64> {
        self.ledger.count("SELECT count(*) FROM blocks", ())
    }

    pub(crate) fn blocks(&self) -> Result<Vec<StoredBlock>> {
        self.ledger.rows("SELECT * FROM blocks ORDER BY number", (), StoredBlock::from_row)
    }

    pub(crate) fn block(&self, number: u64) -> Result<Option<StoredBlock>> {
        self.ledger.row(
            "SELECT * FROM blocks WHERE number = ?",
            [number as i64],
            StoredBlock::from_row,
        )
    }

    /// The oldest blocks in which `side` has a share, until what they `count` for makes `bytes`.
    pub(crate) fn share_of(
        &self,
        side: Role,
        bytes: u64,
        count: impl Fn(&StoredBlock) -> u64,
    ) -> Result<Vec<StoredBlock>> {
        let sql = match side {
            Role::Alice => {
                "SELECT * FROM blocks WHERE open_alice AND number > ? ORDER BY number LIMIT 1"
            }
            Role::Bob => {
                "SELECT * FROM blocks WHERE open_bob AND number > ? ORDER BY number LIMIT 1"
            }
        };
        let mut blocks = Vec::new();
        let mut found = 0;
        let mut after = 0;
        while found < bytes {
            let Some(block) = self.ledger.row(sql, [after], StoredBlock::from_row)? else { break };
            found += count(&block);
            after = block.number as i64;
            blocks.push(block);
        }
        Ok(blocks)
    }

    /// Records a block's counters. Bytes newly drawn are the caller's to hold or erase.
    pub(crate) fn save_block(&mut self, block: &StoredBlock) -> Result<()> {
        let before = self.block(block.number)?.map_or(0, |old| old.drawable());
        let stored = self.state.stored_bytes + u64::from(block.drawable());
        self.state.stored_bytes = stored.saturating_sub(before.into());
        let number = block.number as i64;
        if block.left() == 0 {
            return self.ledger.change("DELETE FROM blocks WHERE number = ?", [number]).map(drop);
        }
        let drawn = block.drawn;
        let given = block.given.map(|bytes| bytes as i64);
        let open = Role::BOTH.map(|side| block.share(side) > 0);
        self.ledger.change(
            "REPLACE INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (
                number,
                block.bytes,
                drawn[0],
                drawn[1],
                given[0],
                given[1],
                block.confirmed,
                open[0],
                open[1],
                block.identity.map(|identity| identity.number() as i64),
            ),
        )?;
        Ok(())
    }

    /// Raises the drawn counts to `drawn`, and erases what that passes over.
    pub(crate) fn skip_taken(&mut self, mut block: StoredBlock, drawn: [u32; 2]) -> Result<()> {
        let skipped = Role::BOTH.map(|side| {
            block.draw(side, drawn[side.index()].saturating_sub(block.drawn[side.index()]))
        });
        if skipped.iter().any(|span| span.len > 0) {
            self.save_block(&block)?;
            self.erase_spans(&skipped)?;
        }
        Ok(())
    }

    pub(crate) fn read_spans(&mut self, spans: &[Span]) -> Result<WipedBytes> {
        let total = spans.iter().map(|span| span.len as usize).sum();
        let mut bytes = WipedBytes::with_capacity(total);
        for span in spans {
            bytes.push(&self.vault.read(&key_file(span.block), span.range())?);
        }
        Ok(bytes)
    }

    pub(crate) fn erase_spans(&mut self, spans: &[Span]) -> Result<()> {
        spans.iter().try_for_each(|span| self.erase(&key_file(span.block), span.range()))
    }
}

pub(super) fn key_file(block: u64) -> String {
    format!("key-{block}")
}
