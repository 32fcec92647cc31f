//! The numbers in a query: LEB128 varints in their shortest form.

use prost::encoding::{decode_varint, encode_varint, encoded_len_varint};

use super::ReconcileError::{self, Malformed};

#[inline]
pub(super) fn put_number(bytes: &mut Vec<u8>, number: usize) {
    if number >= 1 << 14 {
        return encode_varint(number as u64, bytes);
    }
    // A number has one or two bytes unpredictably, so a branch would be slower.
    let is_long = number >= 128;
    bytes.extend_from_slice(&[number as u8 | u8::from(is_long) << 7, (number >> 7) as u8]);
    bytes.truncate(bytes.len() - usize::from(!is_long));
}

/// A reader of the bytes that are left of a query.
pub(super) struct Reader<'a>(pub(super) &'a [u8]);

impl<'a> Reader<'a> {
    pub(super) fn bytes(&mut self, count: usize) -> Result<&'a [u8], ReconcileError> {
        self.0.split_off(..count).ok_or(Malformed("a query is cut short"))
    }

    /// Reads an index below `end` that was sent as its distance from `next`, and moves `next` past
    /// it.
    #[inline]
    pub(super) fn rising(
        &mut self,
        next: &mut usize,
        end: usize,
        fault: &'static str,
    ) -> Result<usize, ReconcileError> {
        let index = next.checked_add(self.number()?).filter(|&index| index < end);
        let index = index.ok_or(Malformed(fault))?;
        *next = index + 1;
        Ok(index)
    }

    #[inline]
    pub(super) fn number(&mut self) -> Result<usize, ReconcileError> {
        if let [first, second, ..] = *self.0 {
            let is_long = first >> 7;
            let high = second * is_long;
            if high.wrapping_sub(is_long) < 127 {
                self.0 = &self.0[1 + usize::from(is_long)..];
                return Ok(usize::from(first & 127) | usize::from(high) << 7);
            }
        }
        self.any_number()
    }

    fn any_number(&mut self) -> Result<usize, ReconcileError> {
        let before = self.0.len();
        let number = decode_varint(&mut self.0).ok();
        let shortest = number.filter(|&number| encoded_len_varint(number) == before - self.0.len());
        let number = shortest.and_then(|number| usize::try_from(number).ok());
        number.ok_or(Malformed("a query is cut short, or has a badly encoded number"))
    }
}
