//! Raw batches that wait for a block, and the numbers of those that are spent.

use rusqlite::Row;

use super::ledger::unsigned;
use super::{Damage, Result, Store, StoreError};
use qdistill_core::bits::Bits;
use qdistill_core::events::{Form, Raw, Shape, Span, Unpacker, WarningFlags};

/// How many tokens are remembered, which is twice the batches that a queue can hold.
const MAX_TOKENS: i64 = 1 << 16;
/// So many runs of used numbers are told apart. Below them, every number counts as used.
const MAX_SPENT_RUNS: i64 = 1 << 15;
/// Counting the runs takes time, so it is done for about one new run in so many.
const RUNS_BETWEEN_COUNTS: u64 = 256;
/// This stands in place of the file name of a batch that is kept in memory.
const NO_FILE: &str = "";
/// This stands in place of the file name of a batch that is in memory, and whose sender has had no reply.
const UNWRITTEN: &str = "-";
/// This flag says that a batch's events are stored as planes. Earlier format versions stored runs.
const PLANES: u16 = 1 << 10;
/// So much of a file of events is read at a time.
const READ_BYTES: usize = 1 << 20;

/// The ledger's row for a batch that waits for a block.
#[derive(Debug, Clone, Copy)]
pub(crate) struct QueuedBatch {
    /// The batch's number, which is below 2^63.
    pub(crate) number: u64,
    pub(crate) shape: Shape,
    /// Its size when it is packed.
    pub(crate) bytes: u64,
    /// Whether its block is to end with it.
    pub(crate) closes: bool,
    /// When it expires, by the store's clock.
    pub(crate) expires: u64,
    /// Whether it was taken under other source settings than the current ones, so that it joins no
    /// block.
    pub(crate) is_held_back: bool,
    /// Whether the peer has shown a batch of its number that does not pair with it.
    pub(crate) is_disputed: bool,
}

/// Where a queued batch's bits are. Its number and shape always reach the disk.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Keeping {
    OnDisk,
    InMemory,
    /// It is in both places, and its file is read only after a restart.
    Both,
    /// It is in memory until it joins a block or [`Store::write_batch`] is called.
    Unwritten,
}

impl QueuedBatch {
    pub(crate) fn new(number: u64, shape: Shape, bytes: usize, expires: u64) -> Self {
        let bytes = bytes as u64;
        let [closes, is_held_back, is_disputed] = [false; 3];
        Self { number, shape, bytes, closes, expires, is_held_back, is_disputed }
    }
}

struct BatchFile {
    name: String,
    bytes: usize,
    shape: Shape,
    form: Form,
}

impl Store {
    /// Stores a batch, with the source settings in force.
    pub(crate) fn queue_batch(
        &mut self,
        batch: QueuedBatch,
        raw: Raw,
        keeping: Keeping,
    ) -> Result<()> {
        let file = match keeping {
            Keeping::InMemory => NO_FILE.into(),
            Keeping::Unwritten => UNWRITTEN.into(),
            Keeping::OnDisk | Keeping::Both => self.add_batch_file(&raw)?,
        };
        if keeping != Keeping::OnDisk {
            self.in_memory.insert(batch.number, raw);
        }
        self.list_batch(batch, &file)
    }

    /// Writes a batch that was queued as [`Keeping::Unwritten`].
    pub(crate) fn write_batch(&mut self, number: u64, keeping: Keeping) -> Result<()> {
        let missing = || StoreError::Damaged(Damage::BatchMissing(number));
        let raw = self.in_memory.remove(&number).ok_or_else(missing)?;
        let file = self.add_batch_file(&raw)?;
        if keeping == Keeping::Both {
            self.in_memory.insert(number, raw);
        }
        self.ledger
            .change("UPDATE batches SET file = ? WHERE number = ?", (file, number as i64))
            .map(drop)
    }

    /// Withdraws the batches that an earlier process had not yet written. Their senders had no reply, and
    /// may send them again.
    pub(crate) fn withdraw_unwritten_batches(&mut self) -> Result<()> {
        self.batches_in(UNWRITTEN)?.into_iter().try_for_each(|number| self.withdraw_batch(number))
    }

    /// Spends the numbers of the batches that an earlier process had in memory, and says how many.
    pub(crate) fn spend_lost_batches(&mut self) -> Result<usize> {
        let lost = self.batches_in(NO_FILE)?;
        lost.iter().try_for_each(|&number| self.spend_batch(number))?;
        Ok(lost.len())
    }

    fn batches_in(&self, file: &str) -> Result<Vec<u64>> {
        self.ledger
            .rows("SELECT number FROM batches WHERE file = ?", [file], |row| unsigned(row, 0))
    }

    /// Writes a batch to a new file, and gives its name.
    fn add_batch_file(&mut self, raw: &Raw) -> Result<String> {
        let file = self.state.new_file("batch");
        // Bob may have detected nothing, and a file is removed only when its last byte is erased.
        if raw.packed_len() > 0 {
            self.add_file_from(&file, raw.packed_len(), |sink| raw.pack(sink))?;
        }
        Ok(file)
    }

    fn list_batch(&mut self, batch: QueuedBatch, file: &str) -> Result<()> {
        let QueuedBatch { number, shape: Shape { len, span }, bytes, closes, expires, .. } = batch;
        let row = (
            number as i64,
            file,
            len as i64,
            bytes as i64,
            closes,
            expires as i64,
            span.map(|span| span.first as i64),
            span.map(|span| span.end as i64),
            span.map(flags),
            &self.state.source,
        );
        let insert = "INSERT INTO batches VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, 0)";
        self.ledger.change(insert, row).map(drop)
    }

    pub(crate) fn queued_batches(&self) -> Result<Vec<QueuedBatch>> {
        let sql =
            "SELECT bits, first_pulse, end_pulse, by_position, number, bytes, closes, expires,
                   source IS NOT ?, disputed FROM batches";
        self.ledger.rows(sql, [&self.state.source], |row| {
            Ok(QueuedBatch {
                shape: shape(row)?,
                number: unsigned(row, 4)?,
                bytes: unsigned(row, 5)?,
                closes: row.get(6)?,
                expires: unsigned(row, 7)?,
                is_held_back: row.get(8)?,
                is_disputed: row.get(9)?,
            })
        })
    }

    pub(crate) fn dispute_batch(&mut self, number: u64) -> Result<()> {
        let sql = "UPDATE batches SET disputed = 1 WHERE number = ?";
        self.ledger.change(sql, [number as i64]).map(drop)
    }

    /// Records what a batch's sender called it; with an empty token, that it gave no name.
    pub(crate) fn note_token(&mut self, number: u64, token: &[u8]) -> Result<()> {
        self.ledger.change("DELETE FROM tokens WHERE number = ?", [number as i64])?;
        if !token.is_empty() {
            let insert = "INSERT INTO tokens (number, token) VALUES (?, ?)";
            self.ledger.change(insert, (number as i64, token))?;
            self.ledger
                .change("DELETE FROM tokens WHERE id <= last_insert_rowid() - ?", [MAX_TOKENS])?;
        }
        Ok(())
    }

    pub(crate) fn has_token(&self, number: u64, token: &[u8]) -> Result<bool> {
        let sql = "SELECT count(*) FROM tokens WHERE number = ? AND token = ?";
        Ok(self.ledger.count(sql, (number as i64, token))? > 0)
    }

    /// Shows `look` a queued batch.
    pub(crate) fn with_batch(&mut self, number: u64, look: impl FnOnce(&Raw)) -> Result<()> {
        match self.in_memory.get(&number) {
            Some(raw) => look(raw),
            None => look(&self.read_batch(number)?),
        }
        Ok(())
    }

    /// Spends a batch, and gives what it held.
    pub(crate) fn take_batch(&mut self, number: u64) -> Result<Raw> {
        let raw = self.in_memory.remove(&number).map_or_else(|| self.read_batch(number), Ok)?;
        self.spend_batch(number).map(|()| raw)
    }

    fn read_batch(&mut self, number: u64) -> Result<Raw> {
        let BatchFile { name, bytes, shape, form } = self.batch_file(number)?;
        let Some(span) = shape.span else {
            return Ok(
                Bits::from_packed_prefix(&self.vault.read(&name, 0..bytes)?, shape.len).into()
            );
        };
        let unfit = || StoreError::Damaged(Damage::BatchShape(number));
        let mut unpacker = Unpacker::new(form, Some(shape.len));
        for start in (0..bytes).step_by(READ_BYTES) {
            let piece = self.vault.read(&name, start..bytes.min(start + READ_BYTES))?;
            unpacker.push(&piece).map_err(|_| unfit())?;
        }
        // Whether the levels are intensities mattered only to the check that let the batch in.
        let events = unpacker.finish(true, span.by_position.then_some(span.end));
        let events =
            events.ok().map(|events| events.of_time_tags(span.is_timed, span.warning_flags));
        events.filter(|events| events.shape() == shape).map(Raw::Events).ok_or_else(unfit)
    }

    /// Erases a batch, and records its number as used.
    pub(crate) fn spend_batch(&mut self, number: u64) -> Result<()> {
        self.forget_batch_notes(number)?;
        self.erase_batch(number)?;
        if self.is_spent(number)? {
            return Ok(());
        }
        let number = number as i64;
        let above = "SELECT last FROM spent WHERE first = ? + 1";
        let last = self.ledger.row(above, [number], |row| row.get(0))?.unwrap_or(number);
        self.ledger.change("DELETE FROM spent WHERE first = ? + 1", [number])?;
        let below = self.spent_run_from(number)?.filter(|&(_, last)| last == number - 1);
        let first = below.map_or(number, |(first, _)| first);
        self.ledger.change("REPLACE INTO spent VALUES (?, ?)", (first, last))?;
        // The multiplier scatters numbers that rise by any fixed step.
        let scattered = (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        if below.is_none() && scattered < u64::MAX / RUNS_BETWEEN_COUNTS {
            self.join_oldest_runs()?;
        }
        Ok(())
    }

    /// Keeps the ledger bounded where a device numbers its batches with gaps, as by the clock.
    fn join_oldest_runs(&mut self) -> Result<()> {
        let sql = "SELECT first, last FROM spent ORDER BY first DESC LIMIT 1 OFFSET ?";
        let read = |row: &Row| Ok((row.get::<_, i64>(0)?, row.get::<_, i64>(1)?));
        let Some((first, last)) = self.ledger.row(sql, [MAX_SPENT_RUNS], read)? else {
            return Ok(());
        };
        self.ledger.change("DELETE FROM spent WHERE first <= ?", [first])?;
        self.ledger.change("INSERT INTO spent VALUES (0, ?)", [last]).map(drop)
    }

    /// Erases a batch of which nothing was revealed. Its number is free again.
    pub(crate) fn withdraw_batch(&mut self, number: u64) -> Result<()> {
        self.erase_batch(number)?;
        self.note_withdrawal(number)
    }

    fn erase_batch(&mut self, number: u64) -> Result<()> {
        let BatchFile { name, bytes, .. } = self.batch_file(number)?;
        self.ledger.change("DELETE FROM batches WHERE number = ?", [number as i64])?;
        self.in_memory.remove(&number);
        if name == NO_FILE || name == UNWRITTEN { Ok(()) } else { self.erase(&name, 0..bytes) }
    }

    pub(crate) fn is_spent(&self, number: u64) -> Result<bool> {
        Ok(self.spent_run_from(number as i64)?.is_some_and(|(_, last)| last >= number as i64))
    }

    pub(crate) fn last_spent(&self) -> Result<Option<u64>> {
        Ok(self.spent_run_from(i64::MAX)?.map(|(_, last)| last as u64))
    }

    /// Gives the last run of spent numbers that starts at or below `number`.
    fn spent_run_from(&self, number: i64) -> Result<Option<(i64, i64)>> {
        let sql = "SELECT first, last FROM spent WHERE first <= ? ORDER BY first DESC LIMIT 1";
        self.ledger.row(sql, [number], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    fn batch_file(&self, number: u64) -> Result<BatchFile> {
        let sql = "SELECT bits, first_pulse, end_pulse, by_position, file, bytes FROM batches WHERE number = ?";
        let read = |row: &Row| {
            let has_planes = row.get::<_, Option<u16>>(3)?.is_some_and(|flags| flags & PLANES != 0);
            let form = if has_planes { Form::Planes } else { Form::Runs };
            Ok(BatchFile {
                name: row.get(4)?,
                bytes: row.get::<_, u32>(5)? as usize,
                shape: shape(row)?,
                form,
            })
        };
        (self.ledger.row(sql, [number as i64], read)?)
            .ok_or_else(|| StoreError::Damaged(Damage::BatchMissing(number)))
    }
}

/// Packs the flags that the column `by_position` holds.
fn flags(span: Span) -> u16 {
    u16::from(span.by_position)
        | u16::from(span.is_timed) << 1
        | u16::from(span.warning_flags.0) << 2
        | PLANES
}

/// Reads a batch's shape from the first four columns of a row.
fn shape(row: &Row) -> rusqlite::Result<Shape> {
    let span = |flags: u16| {
        Ok(Span {
            first: unsigned(row, 1)?,
            end: unsigned(row, 2)?,
            by_position: flags & 1 != 0,
            is_timed: flags & 2 != 0,
            warning_flags: WarningFlags((flags >> 2) as u8),
        })
    };
    let span: Option<rusqlite::Result<_>> = row.get::<_, Option<u16>>(3)?.map(span);
    Ok(Shape { len: row.get::<_, u32>(0)? as usize, span: span.transpose()? })
}
