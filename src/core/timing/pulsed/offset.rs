//! Searching for the offset between Bob's count of pulses and Alice's indices.
//!
//! Under the right offset, a detection at one of her places agrees with her pulse whenever the bases
//! match. Under any other, it agrees half of the time.

use std::ops::Range;

use super::sent::{NO_STATE, SentPulses};
use crate::bits::WipedVec;
use crate::cores;
use crate::length::divergence;
use crate::simd::wide;

/// Offsets are tried this many at a time, so that their sums stay in the cache.
const LANES: usize = 4096;
/// So many terms fit in a sum of 8 bits.
const GROUP: usize = 127;
/// The fewest and the most places over which one step of the search moves.
const FIRST_STEP: i64 = 64;
const MAX_STEP: i64 = 1 << 20;
/// A run is cut short where it would span more places than this. They take a byte each.
const MAX_SPAN: i64 = 1 << 27;
/// A match needs this much evidence, in nats, beyond what the number of trials explains.
const SURE: f64 = 14.0;

/// No search begins at a greater offset, so that no sum overflows.
pub(super) const MAX_OFFSET: i64 = 1 << 61;

/// One detection: Bob's count of pulses, and the number of his detector or [`NO_STATE`].
pub(crate) type Click = (i64, u8);

/// What makes Bob's count of pulses into Alice's index.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Offset {
    pub(crate) pulses: i64,
    /// Whether his bits are the opposite of hers.
    pub(crate) is_inverted: bool,
}

/// What Bob knows of a click, and so how it is compared with Alice's pulse.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Comparison {
    /// He knows its basis, and it counts only where hers is the same.
    InItsBasis,
    /// He knows only its bit, so even the right offset shows errors in a quarter of the clicks.
    BitsAlone,
}

/// How many clicks were compared with Alice's pulses, and how many of them differed.
#[derive(Clone, Copy, Default)]
pub(super) struct Agreement {
    pub(super) compared: u32,
    pub(super) errors: u32,
}

/// A search through one run of clicks.
pub(in crate::timing) struct Search<'a> {
    pub(in crate::timing) run: &'a [Click],
    pub(in crate::timing) comparison: Comparison,
    /// The offset at which it begins.
    pub(in crate::timing) likely: i64,
    /// About how many offsets it may try.
    pub(in crate::timing) budget: u64,
}

/// The clicks that meet a place under the offsets of one remainder. Each has the position of its state
/// under the step's first such offset, and its detector.
type Terms = Vec<(usize, u8)>;

impl Comparison {
    /// Returns the part of a state that is compared.
    fn mask(self) -> u8 {
        match self {
            Self::InItsBasis => NO_STATE | 0b11,
            Self::BitsAlone => NO_STATE | 0b01,
        }
    }

    /// Returns the share of errors above which an offset is taken for wrong.
    pub(super) fn most_errors(self) -> f64 {
        match self {
            Self::InItsBasis => 0.33,
            Self::BitsAlone => 0.39,
        }
    }
}

impl Agreement {
    /// Compares the clicks that lie at a place under this offset, and reads no other.
    pub(super) fn of(
        clicks: &[Click],
        offset: Offset,
        comparison: Comparison,
        sent: &mut SentPulses,
    ) -> Self {
        let every = sent.every();
        let at_places = clicks
            .iter()
            .map(|&(pulse, detector)| (pulse.saturating_add(offset.pulses), detector))
            .filter(|&(index, _)| every == 1 || index % every == 0);
        let mut detectors = at_places.clone().map(|(_, detector)| detector);
        let place = |(index, _): Click| if every == 1 { index } else { index / every };
        let mut agreement = Self::default();
        sent.look_up(at_places.map(place), |pulse| {
            if let (Some(detector), Some(pulse)) = (detectors.next(), pulse) {
                let difference = (detector ^ pulse.detector() as u8) & comparison.mask();
                agreement.compared += u32::from(difference < 2);
                agreement.errors += u32::from(difference == u8::from(!offset.is_inverted));
            }
        });
        agreement
    }

    pub(super) fn error_share(self) -> f64 {
        f64::from(self.errors) / f64::from(self.compared.max(1))
    }
}

impl Search<'_> {
    /// Tries offsets outwards from the likely one. Returns the first that is sure, or else the number that
    /// it has tried.
    pub(in crate::timing) fn run(mut self, sent: &mut SentPulses) -> Result<Offset, u64> {
        let every = sent.every();
        let first = self.run.first().ok_or(0u64)?.0;
        self.run =
            &self.run[..self.run.partition_point(|click| (click.0 - first) / every < MAX_SPAN)];
        let last = self.run[self.run.len() - 1].0;
        let budget =
            sent.loop_length().map_or(self.budget, |length| self.budget.min(2 * length as u64));
        let is_cyclic = sent.loop_length().is_some();
        let centre = self.likely.clamp(-MAX_OFFSET, MAX_OFFSET).div_euclid(every);
        let mut searched = centre..centre;
        let mut tried = 0;
        while tried < budget {
            cores::checkpoint();
            let step = (searched.end - searched.start).clamp(FIRST_STEP, MAX_STEP);
            let step = step.min((budget - tried).div_ceil(2 * every as u64) as i64);
            let has_later = !sent.ends_before(first + searched.end * every);
            let has_earlier = is_cyclic || last + searched.start * every >= sent.listed().start;
            let later = has_later.then(|| searched.end..searched.end + step);
            let earlier = has_earlier.then(|| searched.start - step..searched.start);
            if !has_later && !has_earlier {
                break;
            }
            searched = searched.start - step..searched.end + step;
            tried += (step * every) as u64 * (u64::from(has_later) + u64::from(has_earlier));
            let bests = [later, earlier]
                .into_iter()
                .flatten()
                .filter_map(|shifts| self.best_of(shifts, sent));
            let Some((_, offset)) = bests.max_by(|one, other| self.compare(one, other)) else {
                continue;
            };
            let agreement = Agreement::of(self.run, offset, self.comparison, sent);
            let share = agreement.error_share();
            let evidence = f64::from(agreement.compared) * divergence(share, 0.5);
            if share <= self.comparison.most_errors() && evidence > SURE + libm::log(tried as f64) {
                return Ok(offset);
            }
        }
        Err(tried)
    }

    /// Orders two scored offsets. A looping pattern gives equal scores, and the likelier offset then wins.
    fn compare(&self, one: &(f64, Offset), other: &(f64, Offset)) -> std::cmp::Ordering {
        let doubt = |offset: Offset| (offset.is_inverted, offset.pulses.abs_diff(self.likely));
        one.0.total_cmp(&other.0).then(doubt(other.1).cmp(&doubt(one.1)))
    }

    /// Returns the best of the offsets that are these `shifts` in places, plus any remainder, with its score.
    fn best_of(&self, shifts: Range<i64>, sent: &mut SentPulses) -> Option<(f64, Offset)> {
        let every = sent.every();
        let width = shifts.end - shifts.start;
        let mut states = WipedVec::new();
        let mut by_remainder: Vec<Terms> = vec![Vec::new(); every as usize];
        // Clicks that are close together share their stretch of states, which ends at this place.
        let mut end = i64::MIN;
        for &(pulse, detector) in self.run.iter().filter(|click| click.1 != NO_STATE) {
            let remainder = (-pulse).rem_euclid(every);
            let place = (pulse + remainder) / every + shifts.start;
            sent.states(end.max(place)..place + width, &mut states);
            end = place + width;
            by_remainder[remainder as usize].push((states.len() - width as usize, detector));
        }
        let mask = self.comparison.mask();
        states.iter_mut().for_each(|state| *state &= mask);

        let states = &states[..];
        let blocks = (0..width as usize).step_by(LANES).collect::<Vec<_>>();
        let parts = cores::parts(blocks.len() * self.run.len(), 1 << 12);
        let bests = cores::map(blocks.chunks(blocks.len().div_ceil(parts)), |blocks| {
            let tasks = blocks
                .iter()
                .flat_map(|&block| (0..).zip(&by_remainder).map(move |terms| (block, terms)));
            let scored = tasks.filter(|(_, (_, terms))| !terms.is_empty()).map(
                |(block, (remainder, terms))| {
                    let mut sums = [0; LANES];
                    let sums = &mut sums[..LANES.min(width as usize - block)];
                    correlate(&states[block..], terms, sums);
                    let most = sums.iter().fold(0, |most, sum| sum.abs().max(most));
                    let offset = |(lane, sum): (usize, &i16)| Offset {
                        pulses: (shifts.start + (block + lane) as i64) * every + remainder,
                        is_inverted: *sum < 0,
                    };
                    let score = f64::from(most).powi(2) / terms.len() as f64;
                    let ties = sums.iter().enumerate().filter(|(_, sum)| sum.abs() == most);
                    ties.map(|tie| (score, offset(tie)))
                        .max_by(|one, other| self.compare(one, other))
                },
            );
            scored.flatten().max_by(|one, other| self.compare(one, other))
        });
        bests.into_iter().flatten().max_by(|one, other| self.compare(one, other))
    }
}

/// Adds, for each shift of the `states`, the terms that agree less those that have the other bit.
fn correlate(states: &[u8], terms: &[(usize, u8)], sums: &mut [i16]) {
    wide(
        #[inline(always)]
        || {
            for group in terms.chunks(GROUP) {
                let mut partial = [0i8; LANES];
                let partial = &mut partial[..sums.len()];
                for &(position, detector) in group {
                    for (sum, &state) in partial.iter_mut().zip(&states[position..]) {
                        let term = i8::from(state == detector) - i8::from(state == detector ^ 1);
                        *sum = sum.wrapping_add(term);
                    }
                }
                for (sum, &part) in sums.iter_mut().zip(&*partial) {
                    *sum = sum.saturating_add(part.into()).max(-i16::MAX);
                }
            }
        },
    );
}
