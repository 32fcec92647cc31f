//! Key streams of the AIT QKD R10 stack: records of a key's state and its bits, low bit first.

use std::io::Read;

use super::account::{Reason, Tally, Unit};
use super::binary::push_lsb;
use super::stream::{field, fill, for_chunks};
use super::{Cause, Fault, Parsed, Part};

const SIFTED: u8 = 2;
/// The longest string that a record may have. The strings name an authentication scheme and its
/// state, which takes far fewer bytes.
const MAX_STRING: u64 = 1 << 16;
const RECORD: &str = "an AIT record";

/// What a record says about its key.
#[derive(Clone, Copy)]
struct Record {
    id: u32,
    state: u8,
    disclosed: u64,
}

/// Whether a file starts with a key record in any state. Random bytes do so less than once in
/// 2^100 tries.
pub(super) fn has_signature(mut head: &[u8]) -> bool {
    let record = Record::read(&mut head, 1);
    let is_likely = |record: Record| record.state < 16 && record.disclosed >> 40 == 0;
    matches!(record, Ok(Some(record)) if is_likely(record))
        && field(&mut head, RECORD).is_ok_and(|len| u64::from_be_bytes(len) >> 32 == 0)
}

pub(super) fn parse(mut reader: impl Read, out: &mut Parsed) -> Result<(), Fault> {
    let mut records = Tally::new(Unit::Records);
    let mut announced = 0;
    for record in 1.. {
        let Some(Record { id, state, disclosed }) = Record::read(&mut reader, record)? else {
            break;
        };
        records.read = record;
        if state != SIFTED {
            return Err(Cause::AitState { record, state }.into());
        }
        if disclosed != 0 {
            return Err(Cause::AitDisclosed(record).into());
        }
        let bytes = u64::from_be_bytes(field(&mut reader, RECORD)?);
        let bits = bytes.saturating_mul(8);
        out.check_room(bits)?;
        for_chunks(&mut reader, bytes, RECORD, |chunk| {
            push_lsb(&mut out.bits, chunk);
            Ok(())
        })?;
        announced += bits;
        if bits > 0 {
            out.parts.push(Part { id, bits });
        } else {
            records.leave_out(Reason::Empty, 1);
        }
    }
    records.used = out.parts.len() as u64;
    out.ledger.enter(records);
    out.ledger.enter(Tally::of(Unit::Bits, announced, out.bits.len() as u64));
    Ok(())
}

impl Record {
    /// Reads up to the byte count of the data, or gives nothing at the end of the stream.
    fn read(reader: &mut impl Read, number: u64) -> Result<Option<Self>, Cause> {
        let mut id = [0; 4];
        match fill(reader, &mut id)? {
            0 => return Ok(None),
            4 => {}
            _ => return Err(Cause::Truncated(RECORD)),
        }
        let [state] = field(reader, RECORD)?;
        let disclosed = u64::from_be_bytes(field(reader, RECORD)?);
        // The error rate is in the writer's byte order, and the protocol measures its own.
        field::<8>(reader, RECORD)?;
        for _ in 0..2 {
            let len = u64::from_be_bytes(field(reader, RECORD)?);
            if len > MAX_STRING {
                return Err(Cause::AitRecord(number));
            }
            for_chunks(reader, len, RECORD, |_| Ok(()))?;
        }
        Ok(Some(Self { id: u32::from_be_bytes(id), state, disclosed }))
    }
}
