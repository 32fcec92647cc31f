//! Answering queries: the linear functions of a key, and the limits on asking for them.
//!
//! No branch and no address here depends on a key bit.

use std::sync::Arc;

use zeroize::Zeroizing;

use super::code::Code;
use super::query::{self, DIGEST_BITS, Request};
use crate::bits::{Bits, Builder, SecretBits};
use crate::cores;
use crate::reconcile::ReconcileError::{self, Malformed};
use crate::reconcile::layout::{Layout, digest};
use crate::reconcile::{MAX_REOPENINGS, Setup};

/// The most codes that one frame may try.
pub(super) const MAX_CODES: usize = 4;

/// The most codes that one query may cause to be built: one for the pilot frame, and one for the
/// others.
const MAX_NEW_CODES: usize = 2;

/// Computing this many bits of an answer is worth a thread.
const THREAD_BITS: usize = 1 << 18;

#[derive(Clone)]
pub(in crate::reconcile) struct Parities {
    layout: Layout,
    disclosed_by_frame: Vec<Disclosed>,
    /// The codes named so far. Holding them keeps a peer from forcing one to be built twice.
    codes: Vec<Arc<Code>>,
    /// The key, shuffled when the first query came.
    words: Option<Arc<Zeroizing<Vec<u64>>>>,
}

/// The counts of what has been disclosed about one frame.
#[derive(Clone, Copy, Default)]
pub(super) struct Disclosed {
    /// The number of rows of the current code. `layers` counts that code's disclosed layers.
    pub(super) rows: usize,
    pub(super) layers: usize,
    pub(super) codes: usize,
    /// The number of parities of layers, and of single bits, that have been disclosed.
    pub(super) bits: usize,
    pub(super) digests: usize,
    pub(super) whole: bool,
}

impl Parities {
    pub(in crate::reconcile) fn new(setup: &Setup) -> Self {
        let layout = Layout::new(setup);
        let disclosed_by_frame = vec![Disclosed::default(); layout.frames];
        Self { layout, disclosed_by_frame, codes: Vec::new(), words: None }
    }

    /// Answers one query. A query that is refused changes nothing.
    pub(in crate::reconcile) fn answer(
        &mut self,
        query: &[u8],
        key: &Bits,
    ) -> Result<Bits, ReconcileError> {
        let layout = self.layout;
        let query = query::decode(query, &layout)?;
        let mut new_codes = Vec::new();
        let mut length = 0;
        for (frame, request) in &query {
            self.disclosed_by_frame[*frame].charged(request, &layout)?;
            length += request.answer_bits(&layout);
            if let Request::Layers { rows, .. } = *request
                && self.code(rows).is_none()
                && !new_codes.contains(&rows)
            {
                if new_codes.len() == MAX_NEW_CODES {
                    return Err(Malformed("a query names too many new codes"));
                }
                new_codes.push(rows);
            }
        }
        self.codes.extend(new_codes.into_iter().map(|rows| Code::shared(layout.columns, rows)));

        let words = self.words.get_or_insert_with(|| Arc::new(layout.shuffle(key))).clone();
        for (frame, request) in &query {
            self.disclosed_by_frame[*frame] =
                self.disclosed_by_frame[*frame].charged(request, &layout)?;
        }
        let parts = cores::map(
            query.chunks(query.len().div_ceil(cores::parts(length, THREAD_BITS))),
            |query| {
                let mut answer = Builder::with_capacity(
                    query.iter().map(|(_, request)| request.answer_bits(&layout)).sum(),
                );
                for (frame, request) in query {
                    self.evaluate(
                        request,
                        &self.disclosed_by_frame[*frame],
                        &words[layout.words_of(*frame)],
                        &mut answer,
                    );
                }
                SecretBits::from(answer.finish())
            },
        );
        Ok(Bits::concat(parts.iter().map(SecretBits::expose)))
    }

    fn code(&self, rows: usize) -> Option<&Arc<Code>> {
        self.codes.iter().find(|code| code.rows() == rows)
    }

    /// Appends the answer to one request. `disclosed` must already include that request.
    fn evaluate(&self, request: &Request, disclosed: &Disclosed, frame: &[u64], out: &mut Builder) {
        match request {
            Request::Layers { rows, count } => {
                let code = self.code(*rows).expect("the query's codes were just built");
                for index in disclosed.layers - count..disclosed.layers {
                    out.push_word(code.parities(index, frame), 64);
                }
            }
            Request::Bits(positions) => {
                let bit = |&position: &u32| frame[position as usize / 64] >> (position % 64) & 1;
                for run in positions.chunks(64) {
                    out.push_word(
                        run.iter().rev().fold(0, |word, p| word << 1 | bit(p)),
                        run.len(),
                    );
                }
            }
            Request::Digest => {
                let key = self.layout.digest_key(disclosed.digests - 1);
                out.push_word(digest(&key, DIGEST_BITS, frame), DIGEST_BITS);
            }
            Request::Whole => {
                for (start, &word) in (0..self.layout.frame_bits()).step_by(64).zip(frame) {
                    out.push_word(word, (self.layout.frame_bits() - start).min(64));
                }
            }
        }
    }
}

impl Disclosed {
    /// Returns the counts as they are after `request`, or refuses it if it breaks a limit.
    pub(super) fn charged(
        mut self,
        request: &Request,
        layout: &Layout,
    ) -> Result<Self, ReconcileError> {
        if self.whole && *request != Request::Digest {
            return Err(Malformed("a query asks for more of a frame that is wholly disclosed"));
        }
        match *request {
            Request::Layers { rows, count } => {
                if rows != self.rows {
                    self.rows = rows;
                    self.layers = 0;
                    self.codes += 1;
                }
                self.layers += count;
                self.bits += request.answer_bits(layout);
            }
            Request::Bits(_) => self.bits += request.answer_bits(layout),
            Request::Digest => self.digests += 1,
            Request::Whole => self.whole = true,
        }
        if self.bits > layout.frame_bits() {
            Err(Malformed("the queries ask for more parities than a frame has bits"))
        } else if self.codes > MAX_CODES {
            Err(Malformed("the queries change a frame's code too often"))
        } else if self.digests > MAX_REOPENINGS {
            Err(Malformed("the queries ask for too many digests of a frame"))
        } else {
            Ok(self)
        }
    }
}
