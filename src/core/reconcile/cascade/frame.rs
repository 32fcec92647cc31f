//! One frame on Bob's side: the errors found, and which pass works next.

use zeroize::Zeroizing;

use super::order::Orders;
use super::pass::{Answer, Pass};
use super::query::{self, DIGEST_BITS, LEVELS, MAX_PASSES, Writer};
use super::schedule::{Schedule, USUAL_PASSES};
use super::wave::Wave;
use crate::reconcile::MAX_REOPENINGS;
use crate::reconcile::ReconcileError::{self, GaveUp, Malformed};

/// Bob's state of one frame.
pub(super) struct Frame {
    pub(super) passes: Vec<Pass>,
    wave: Option<Wave>,
    /// The level to which the latest pass's blocks are all halved before any search.
    pub(super) wanted_grid: u32,
    /// The errors found so far. Each is a true error, since nothing is ever guessed.
    errors: Zeroizing<Vec<u64>>,
    /// The bits that are known to be right, once the errors are flipped.
    settled: Zeroizing<Vec<u64>>,
    digests: Zeroizing<Vec<u64>>,
    awaits_digest: bool,
    is_solved: bool,
    /// The number of errors found since the latest pass opened.
    found: usize,
    /// The number of round trips since the latest pass opened.
    age: usize,
    leak: usize,
    /// The pass of the latest wave.
    turn: usize,
}

/// What the frames share while one query is planned.
pub(super) struct Round<'a> {
    pub(super) orders: &'a Orders,
    pub(super) schedule: Schedule,
    /// The depth of a sprint, if there is one. Once few searches are left, all passes work at once
    /// and descend this many levels in a round trip.
    pub(super) sprint: Option<u32>,
    pub(super) query: Writer,
    /// The number of searches that are under way, or about to be.
    pub(super) searches: usize,
}

impl Frame {
    pub(super) fn new(columns: usize) -> Self {
        Self {
            passes: Vec::with_capacity(USUAL_PASSES),
            wave: None,
            wanted_grid: 0,
            errors: Zeroizing::new(vec![0; columns]),
            settled: Zeroizing::new(vec![0; columns]),
            digests: Zeroizing::new(Vec::with_capacity(MAX_REOPENINGS + 1)),
            awaits_digest: false,
            is_solved: false,
            found: 0,
            age: 0,
            leak: 0,
            turn: 0,
        }
    }

    pub(super) fn errors(&self) -> &[u64] {
        &self.errors
    }

    pub(super) fn answer_bits(&self) -> usize {
        let digest = if self.awaits_digest { DIGEST_BITS } else { 0 };
        let wave = self.wave.as_ref().map_or(0, Wave::answer_bits);
        wave + self.passes.iter().map(Pass::answer_bits).sum::<usize>() + digest
    }

    /// Takes the frame's part of `answer`, if it waits for one.
    pub(super) fn absorb(&mut self, answer: &mut Answer) {
        self.leak += self.answer_bits();
        if let Some(wave) = &mut self.wave {
            wave.absorb(&mut self.passes[wave.pass], answer);
        }
        self.passes.iter_mut().for_each(|pass| pass.absorb(answer));
        if std::mem::take(&mut self.awaits_digest) {
            self.digests.push(answer.take(DIGEST_BITS) % (1 << DIGEST_BITS));
        }
    }

    /// Adds the frame's requests to the query. It adds none once it is solved.
    pub(super) fn plan(&mut self, round: &mut Round) -> Result<(), ReconcileError> {
        if self.is_solved {
            return Ok(());
        }
        let count = self.passes.len();
        let frame_bits = round.orders.frame_bits();
        match self.passes.last_mut() {
            Some(pass) if pass.grid > self.wanted_grid => {
                pass.halve(count - 1, &mut round.query);
                round.searches += pass.answer_bits();
            }
            _ => {
                let searches = self.search(round)?;
                round.searches += searches;
                self.open_next_pass(searches, round)?;
            }
        }
        let is_affordable = self.leak + self.answer_bits() <= query::leak_limit(frame_bits);
        if is_affordable { Ok(()) } else { Err(GaveUp) }
    }

    pub(super) fn ask_digest(&mut self, query: &mut Writer) {
        query.digest();
        self.awaits_digest = true;
        self.is_solved = false;
    }

    /// Flips the errors that have been found, and asks about the odd leaves. Returns the number of
    /// those.
    fn search(&mut self, round: &mut Round) -> Result<usize, ReconcileError> {
        loop {
            if let Some(wave) = &mut self.wave
                && wave.ask(round.orders.of(wave.pass), &self.settled, &mut round.query)
            {
                return Ok(wave.searches());
            }
            if let Some(wave) = self.wave.take() {
                let pass = wave.pass;
                let (positions, paired) = wave.finish(&mut self.passes[pass]);
                self.correct(pass, positions, paired, round.orders)?;
            }
            // A pass of single bits has nothing to split.
            if let Some(depth) =
                round.sprint.filter(|_| self.passes.iter().all(|pass| pass.grid > 0))
            {
                return self.sprint(depth, round);
            }
            let count = self.passes.len();
            let mut turns = (1..=count).map(|later| (self.turn + later) % count);
            let Some(pass) = turns.find(|&pass| !self.passes[pass].is_even()) else { return Ok(0) };
            self.turn = pass;
            self.wave = Some(Wave::new(pass, &mut self.passes[pass]));
        }
    }

    /// Splits the odd leaves of every pass at once, which spends parities to save round trips.
    fn sprint(&mut self, depth: u32, round: &mut Round) -> Result<usize, ReconcileError> {
        let odd_bits = |(index, pass): (usize, &Pass)| {
            Some((index, pass.odd_bits())).filter(|found| !found.1.is_empty())
        };
        while let Some((pass, positions)) = self.passes.iter().enumerate().find_map(odd_bits) {
            self.correct(pass, positions, 0, round.orders)?;
        }
        let mut searches = 0;
        for (index, pass) in self.passes.iter_mut().enumerate() {
            let leaves = pass.take_odd_leaves();
            pass.split(index, &leaves, depth, &mut round.query);
            searches += leaves.len();
        }
        Ok(searches)
    }

    /// Flips, in every pass, the errors that the pass `source` has found at `positions`. The first
    /// `paired` of them have a neighbour that is known to be right.
    fn correct(
        &mut self,
        source: usize,
        mut positions: Vec<u32>,
        paired: usize,
        orders: &Orders,
    ) -> Result<(), ReconcileError> {
        if paired < positions.len() {
            // A leaf of one bit is listed each time that it is touched.
            let mut singles = positions.split_off(paired);
            singles.sort_unstable();
            singles.dedup();
            positions.append(&mut singles);
        }
        if positions
            .iter()
            .fold(false, |beyond, &position| beyond | (position >= orders.frame_bits() as u32))
        {
            return Err(Malformed("the answers show an error in the padding"));
        }
        self.passes[source].flip(&positions, false);
        let order = orders.of(source);
        let errors = &mut self.errors[..];
        let settled = &mut self.settled[..];
        // Loops that only touch memory are short, so their cache misses overlap.
        let neighbours: Vec<_> =
            positions[..paired].iter().map(|&position| order.back(position ^ 1)).collect();
        positions.iter_mut().for_each(|position| *position = order.back(*position));
        for &position in neighbours.iter().chain(&positions) {
            settled[position as usize / 64] |= 1 << (position % 64);
        }
        let mut repeated = 0;
        for &position in &positions {
            let word = &mut errors[position as usize / 64];
            let bit = 1 << (position % 64);
            repeated |= *word & bit;
            *word |= bit;
        }
        if repeated != 0 {
            return Err(Malformed("the answers contradict each other"));
        }
        self.found += positions.len();
        for (index, pass) in self.passes.iter_mut().enumerate().filter(|pass| pass.0 != source) {
            let order = orders.of(index);
            pass.flip(
                &positions.iter().map(|&position| order.forward(position)).collect::<Vec<_>>(),
                true,
            );
        }
        Ok(())
    }

    /// Opens the next pass if it is time for that, or marks the frame as solved.
    fn open_next_pass(&mut self, searches: usize, round: &mut Round) -> Result<(), ReconcileError> {
        let schedule = round.schedule;
        let frame_bits = round.orders.frame_bits();
        let count = self.passes.len();
        let extra_level = Schedule::extra_level(frame_bits, count, self.found);
        self.age += 1;
        let level = match count {
            0 => schedule.first_level(),
            1 if searches == 0 => schedule.second_level(),
            1 => return Ok(()),
            2 if schedule.wants_third_pass(frame_bits, searches) => schedule.third_level(),
            _ if searches > 0 && count < MAX_PASSES && Schedule::is_stuck(count, self.age) => {
                extra_level
            }
            _ if searches > 0 => return Ok(()),
            _ => {
                let fits = |(index, &known)| round.orders.digest(index, &self.errors) == known;
                self.is_solved = self.digests.iter().enumerate().all(fits);
                match count {
                    _ if self.is_solved => return Ok(()),
                    MAX_PASSES => return Err(GaveUp),
                    _ => extra_level,
                }
            }
        };
        self.open(if count == 0 { schedule.opening_level() } else { level }, level, round);
        if self.passes.len() == USUAL_PASSES {
            self.ask_digest(&mut round.query);
        }
        Ok(())
    }

    /// Opens a pass at about `level`, whose blocks are then all halved down to `grid`.
    fn open(&mut self, level: u32, grid: u32, round: &mut Round) {
        let index = self.passes.len();
        let frame_bits = round.orders.frame_bits();
        let level = level.min(frame_bits.ilog2() - 1).clamp(*LEVELS.start(), *LEVELS.end());
        let sums = round.orders.of(index).running_sums(&self.errors, level);
        self.passes.push(Pass::new(&sums, frame_bits, level));
        round.query.request(index, level as usize);
        // The first passes find about half of their blocks odd.
        round.searches += if index < 2 { frame_bits >> level >> 1 } else { self.found.min(2) };
        self.wanted_grid = grid;
        self.found = 0;
        self.age = 0;
    }
}
