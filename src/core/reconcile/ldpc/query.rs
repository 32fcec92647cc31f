//! What Bob may ask, and its form on the wire.

use crate::reconcile::ReconcileError::{self, Malformed};
use crate::reconcile::layout::Layout;
use crate::reconcile::wire::{Reader, put_number};

pub(super) const DIGEST_BITS: usize = 32;

/// A query has at most one request for each frame, in the order of the frames.
pub(super) type Query = Vec<(usize, Request)>;

/// A request about one frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Request {
    /// Asks for the next `count` layers of the code with `rows` rows. If the frame had another
    /// code, they start from the first layer.
    Layers { rows: usize, count: usize },
    /// Asks for the bits at these rising positions.
    Bits(Vec<u32>),
    /// Asks for a fresh universal hash of the frame.
    Digest,
    /// Asks for every bit of the frame.
    Whole,
}

impl Request {
    pub(super) fn answer_bits(&self, layout: &Layout) -> usize {
        match self {
            Self::Layers { count, .. } => count * 64,
            Self::Bits(positions) => positions.len(),
            Self::Digest => DIGEST_BITS,
            Self::Whole => layout.frame_bits(),
        }
    }
}

pub(super) fn encode(query: &Query) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut put = |number: usize| put_number(&mut bytes, number);
    let mut next_frame = 0;
    for (frame, request) in query {
        put(frame - next_frame);
        next_frame = frame + 1;
        match request {
            Request::Layers { rows, count } => [0, *rows, *count].into_iter().for_each(&mut put),
            Request::Bits(positions) => {
                put(1);
                put(positions.len());
                let mut next_position = 0;
                for &position in positions {
                    put(position as usize - next_position);
                    next_position = position as usize + 1;
                }
            }
            Request::Digest => put(2),
            Request::Whole => put(3),
        }
    }
    bytes
}

/// Accepts only what [`encode`] makes of a query that is not empty and fits `layout`.
pub(super) fn decode(bytes: &[u8], layout: &Layout) -> Result<Query, ReconcileError> {
    let mut reader = Reader(bytes);
    let mut query = Query::new();
    let mut next_frame = 0;
    while query.is_empty() || !reader.0.is_empty() {
        let frame = reader.rising(&mut next_frame, layout.frames, "a query names no such frame")?;
        query.push((frame, reader.request(layout)?));
    }
    Ok(query)
}

impl Reader<'_> {
    fn request(&mut self, layout: &Layout) -> Result<Request, ReconcileError> {
        Ok(match self.number()? {
            0 => {
                let rows = self.number()?;
                if !layout.is_coded() || !layout.code_rows().contains(&rows) {
                    return Err(Malformed("a query names no such code"));
                }
                Request::Layers { rows, count: self.count(layout.columns)? }
            }
            1 => {
                let bits = layout.frame_bits();
                let mut next = 0;
                let count = self.count(bits)?;
                let mut positions = Vec::with_capacity(count.min(self.0.len()));
                for _ in 0..count {
                    positions
                        .push(self.rising(&mut next, bits, "a query names no such bit")? as u32);
                }
                Request::Bits(positions)
            }
            2 => Request::Digest,
            3 => Request::Whole,
            _ => return Err(Malformed("a query has an unknown kind of request")),
        })
    }

    fn count(&mut self, most: usize) -> Result<usize, ReconcileError> {
        let count = Some(self.number()?).filter(|count| (1..=most).contains(count));
        count.ok_or(Malformed("a request asks for nothing, or for more than a frame"))
    }
}
