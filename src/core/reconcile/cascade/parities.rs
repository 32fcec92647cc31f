//! Answering queries: the linear functions of a key, and the limits on asking for them.
//!
//! No branch and no address here depends on a key bit.

use std::sync::Arc;

use zeroize::Zeroizing;

use super::order::Orders;
use super::query::{
    self, CUTS, DIGEST_BITS, DIGEST_SLOT, Flags, GO_ON, HALVE, LEVELS, Names, SLOTS,
};
use super::window::{self, WINDOW_LEVEL};
use crate::bits::{Bits, Builder, SecretBits};
use crate::cores;
use crate::reconcile::ReconcileError::{self, Malformed};
use crate::reconcile::secret::reserve;
use crate::reconcile::wire::Reader;
use crate::reconcile::{MAX_REOPENINGS, Setup};

/// Computing this many bits of an answer is worth a thread.
const THREAD_BITS: usize = 1 << 16;

#[derive(Clone)]
pub(in crate::reconcile) struct Parities {
    orders: Arc<Orders>,
    frames: Vec<Frame>,
    /// The key, shuffled when the first query came.
    words: Option<Zeroizing<Vec<u64>>>,
}

/// What has been disclosed about one frame, and the state that later answers need.
#[derive(Clone, Default)]
struct Frame {
    passes: Vec<Pass>,
    wave: Wave,
    digests: usize,
    leak: usize,
}

#[derive(Clone)]
struct Pass {
    /// The running parities of the key. Bit `i` answers the cut after bit `i`.
    sums: Zeroizing<Vec<u64>>,
    /// The level down to which all blocks have been halved.
    grid: u32,
}

/// Ranges of one level, each to be cut in the middle.
#[derive(Clone, Default)]
struct Wave {
    pass: usize,
    level: u32,
    /// The starts of the ranges or, from `WINDOW_LEVEL` down, their windows.
    ranges: Zeroizing<Vec<u64>>,
}

/// A request for one level of a wave.
struct Step<'a> {
    pass: usize,
    level: u32,
    /// For each range of the previous step, whether the search goes on in its second half instead
    /// of its first.
    halves: Flags<'a>,
    joining: Names<'a>,
    /// At level 1, the pairs that Bob does not ask about after all.
    dropped: Flags<'a>,
}

/// One request of a query.
enum Request<'a> {
    /// Asks for the parity of each block of the next pass.
    Open {
        level: u32,
    },
    /// Asks for the cut in the middle of every range of `level`.
    Halve {
        pass: usize,
        level: u32,
    },
    /// Asks for the cuts after these bits.
    Cuts {
        pass: usize,
        positions: Names<'a>,
    },
    Bisect(Step<'a>),
    Digest,
}

impl Parities {
    pub(in crate::reconcile) fn new(setup: &Setup) -> Self {
        let orders = Arc::new(Orders::new(setup));
        Self { frames: vec![Frame::default(); orders.layout.frames], orders, words: None }
    }

    /// Answers one query. A query that is refused changes nothing.
    pub(in crate::reconcile) fn answer(
        &mut self,
        query: &[u8],
        key: &Bits,
    ) -> Result<Bits, ReconcileError> {
        let requests = self.read(query)?;
        let orders = &*self.orders;
        let layout = &orders.layout;
        let frame_bits = orders.frame_bits();
        let words = &**self.words.get_or_insert_with(|| layout.shuffle(key));
        let length = |requests: &[(usize, Request)]| {
            requests.iter().map(|(_, request)| request.answer_bits(frame_bits)).sum::<usize>()
        };
        // A new pass takes work for each word of its frame, however few blocks it has.
        let opened =
            requests.iter().filter(|(_, request)| matches!(request, Request::Open { .. })).count();
        let count = orders
            .frames_for_a_thread(length(&requests) + 4 * layout.columns * opened, THREAD_BITS);
        let parts = cores::map(
            (0..).step_by(count).zip(self.frames.chunks_mut(count)),
            |(first, frames)| {
                let [start, end] = [first, first + count]
                    .map(|frame| requests.partition_point(|request| request.0 < frame));
                let mut answer = Builder::with_capacity(length(&requests[start..end]));
                for (index, request) in &requests[start..end] {
                    frames[index - first].evaluate(
                        request,
                        orders,
                        &words[layout.words_of(*index)],
                        &mut answer,
                    );
                }
                SecretBits::from(answer.finish())
            },
        );
        Ok(Bits::concat(parts.iter().map(SecretBits::expose)))
    }

    /// Parses a query into its requests, each with its frame. It is refused unless the limits allow
    /// them all.
    fn read<'a>(&self, query: &'a [u8]) -> Result<Vec<(usize, Request<'a>)>, ReconcileError> {
        let frame_bits = self.orders.frame_bits();
        let slots = self.frames.len() * SLOTS;
        let mut requests = Vec::<(usize, Request)>::with_capacity(self.frames.len());
        let mut reader = Reader(query);
        let mut next_slot = 0;
        let mut leak = 0;
        let mut has_wave = false;
        while requests.is_empty() || !reader.0.is_empty() {
            let slot = reader.rising(&mut next_slot, slots, "a query names no such frame")?;
            let index = slot / SLOTS;
            let frame = &self.frames[slot / SLOTS];
            let request = frame.read(slot % SLOTS, &mut reader)?;
            if requests.last().is_none_or(|last| last.0 != index) {
                leak = frame.leak;
                has_wave = false;
            }
            if matches!(request, Request::Bisect(_)) && std::mem::replace(&mut has_wave, true) {
                return Err(Malformed("a query has two waves in one frame"));
            }
            match request.answer_bits(frame_bits) {
                0 => return Err(Malformed("a request asks for nothing")),
                bits => leak += bits,
            }
            if leak > query::leak_limit(frame_bits) {
                return Err(Malformed("the queries ask for too many parities of a frame"));
            }
            requests.push((index, request));
        }
        Ok(requests)
    }
}

impl Frame {
    fn read<'a>(
        &self,
        slot: usize,
        reader: &mut Reader<'a>,
    ) -> Result<Request<'a>, ReconcileError> {
        if slot == DIGEST_SLOT {
            let allowed = (self.digests <= MAX_REOPENINGS).then_some(Request::Digest);
            return allowed.ok_or(Malformed("the queries ask for too many digests of a frame"));
        }
        let number = reader.number()?;
        let Some(Pass { sums, grid }) = self.passes.get(slot) else {
            let level = u32::try_from(number).ok().filter(|level| LEVELS.contains(level));
            let level = level.filter(|_| slot == self.passes.len());
            let level =
                level.ok_or(Malformed("a query skips a pass, or names no such block size"))?;
            return Ok(Request::Open { level });
        };
        let pass = slot;
        let end = sums.len() * 64;
        let (level, going_on) = match number {
            HALVE if *grid > 0 => return Ok(Request::Halve { pass, level: *grid }),
            CUTS => return Ok(Request::Cuts { pass, positions: reader.names(0, end)? }),
            GO_ON if self.wave.pass == pass && self.wave.level > 1 => {
                (self.wave.level - 1, self.wave.ranges.len())
            }
            _ if (GO_ON + 1..=GO_ON + *grid as usize).contains(&number) => {
                ((number - GO_ON) as u32, 0)
            }
            _ => return Err(Malformed("a query bisects ranges that the pass does not have")),
        };
        let halves = reader.flags(going_on)?;
        let joining = reader.names(level, end)?;
        let dropped = reader.flags(if level == 1 { going_on + joining.len() } else { 0 })?;
        Ok(Request::Bisect(Step { pass, level, halves, joining, dropped }))
    }

    fn evaluate(
        &mut self,
        request: &Request,
        orders: &Orders,
        words: &[u64],
        answer: &mut Builder,
    ) {
        let frame_bits = orders.frame_bits();
        self.leak += request.answer_bits(frame_bits);
        match *request {
            Request::Open { level } => {
                let sums = orders.of(self.passes.len()).running_sums(words, level);
                let pass = Pass { sums, grid: level };
                pass.disclose(query::block_ends(frame_bits, level), answer);
                self.passes.push(pass);
            }
            Request::Halve { pass, level } => {
                self.passes[pass].disclose(query::middles(frame_bits, level), answer);
                self.passes[pass].grid -= 1;
            }
            Request::Cuts { pass, ref positions } => {
                self.passes[pass].disclose(positions.starts(), answer);
            }
            Request::Bisect(ref step) => self.wave.step(step, &self.passes[step.pass], answer),
            Request::Digest => {
                let digest = orders.digest(self.digests, words);
                answer.push_word(digest, DIGEST_BITS);
                self.digests += 1;
            }
        }
    }
}

impl Pass {
    fn disclose(&self, mut positions: impl ExactSizeIterator<Item = usize>, answer: &mut Builder) {
        let sums = &self.sums[..];
        while let count @ 1.. = positions.len().min(64) {
            let mut word = 0;
            for position in positions.by_ref().take(count) {
                word = word >> 1 | sums[position / 64] >> (position % 64) << 63;
            }
            answer.push_word(word >> (64 - count), count);
        }
    }
}

impl Wave {
    fn step(&mut self, step: &Step, pass: &Pass, answer: &mut Builder) {
        let level = step.level;
        let going_on = step.halves.len();
        self.pass = step.pass;
        self.level = level;
        self.ranges.truncate(going_on);
        for (run, flags) in self.ranges.chunks_mut(64).zip(step.halves.words()) {
            if level < WINDOW_LEVEL {
                window::descend(run, level, flags);
            } else {
                (0..).zip(run).for_each(|(at, start)| *start += (flags >> at & 1) << level);
            }
        }
        reserve(&mut self.ranges, step.joining.len());
        self.ranges.extend(step.joining.starts().map(|start| start as u64));
        if level > WINDOW_LEVEL {
            let middle = (1 << (level - 1)) - 1;
            return pass.disclose(self.ranges.iter().map(|&start| start as usize + middle), answer);
        }
        for range in &mut self.ranges[if level == WINDOW_LEVEL { 0 } else { going_on }..] {
            *range = pass.sums[*range as usize / 64] >> (*range % 64);
        }
        if level == 1 {
            let kept = window::keep_unflagged(&mut self.ranges, step.dropped.words());
            self.ranges.truncate(kept);
        }
        for run in self.ranges.chunks(64) {
            answer.push_word(window::middles(run, level), run.len());
        }
        if level == 1 {
            *self = Self::default();
        }
    }
}

impl Request<'_> {
    fn answer_bits(&self, frame_bits: usize) -> usize {
        match self {
            Self::Open { level } => query::block_ends(frame_bits, *level).len(),
            Self::Halve { level, .. } => query::middles(frame_bits, *level).len(),
            Self::Cuts { positions, .. } => positions.len(),
            Self::Bisect(step) => {
                step.halves.len() + step.joining.len() - step.dropped.count_ones()
            }
            Self::Digest => DIGEST_BITS,
        }
    }
}
