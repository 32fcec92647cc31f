//! Time tags, as two taggers with their own clocks would record them.

use std::ops::Range;
use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{LossProfile, Pulse, Simulation, transmittance};
use qdistill_core::timing::TimeTag;
use qdistill_core::timing::{Pattern, SECOND};

/// Tags are made, and sorted, for this many seconds at a time.
const STEP: f64 = 0.01;
/// Both taggers have run this long when the light begins, so no tag comes before 0.
const LEAD: f64 = 0.001;
/// A late afterpulse comes this long after the end of the dead time, on average.
const TRAP_LIFETIME: f64 = 1e-6;

/// One side's detectors and tagger. The channels 1 to 4 are Z0, Z1, X0 and X1, and times are seconds.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tagger {
    /// The standard deviation of a tag's time.
    pub jitter: f64,
    pub dead_time: f64,
    /// The dark counts a second of each detector, which come at any time.
    pub dark_rate: f64,
    /// The chance that a click causes another in the second half of the dead time.
    pub early_afterpulse: f64,
    /// The chance that it causes one after the dead time.
    pub late_afterpulse: f64,
    pub delays: [f64; 4],
    /// Its clock shows t + offset + drift t + ramp t² / 2.
    pub offset: f64,
    pub drift: f64,
    pub ramp: f64,
}

/// A source of entangled pairs. Its rates are of detections a second.
#[derive(Debug, Clone, Copy)]
pub struct Entangled {
    pub pairs: f64,
    /// The rate on each side of photons whose partner was lost, and of dark counts.
    pub singles: f64,
    pub error_rate: f64,
}

/// A source of entangled pairs whose two sides may differ. Its rates are of photons a second that
/// reach a detector and would make it click, before the changing loss.
#[derive(Debug, Clone)]
pub struct PairSource {
    pub pairs: f64,
    /// The rates of Alice's and of Bob's photons that have no partner.
    pub singles: [f64; 2],
    pub error_rate: f64,
    /// The shares of the light that Alice's splitter and Bob's send to basis X.
    pub x_chances: [f64; 2],
    /// A further loss on the way to Bob.
    pub changing_loss: Option<Arc<LossProfile>>,
}

/// A pulsed source whose first pulses are the public pattern.
#[derive(Debug, Clone, Copy)]
pub struct PulsedSource {
    /// The pulses a second.
    pub pulse_rate: f64,
    pub pattern: Pattern,
    /// Bob's channel 5 gets one tick of Alice's clock for so many pulses, unless this is 0.
    pub sync_divider: u64,
}

/// A tagger at work.
struct Recorder {
    tagger: Tagger,
    /// The clicks that have not been tagged yet, each a true time, a detector and perhaps its pair's number.
    clicks: Vec<(f64, usize, Option<usize>)>,
    /// The afterpulses that are still to come, with the next one last.
    afterpulses: Vec<Afterpulse>,
    /// When each detector last clicked.
    last: [f64; 4],
}

#[derive(Clone, Copy)]
struct Afterpulse {
    time: f64,
    detector: usize,
    /// An early one comes from a detector that has not yet recovered enough to see light.
    is_early: bool,
}

impl Entangled {
    /// Does what [`PairSource::run`] does, with even splitters and a steady loss.
    pub fn run<E>(
        self,
        taggers: [Tagger; 2],
        seconds: f64,
        seed: u64,
        record: impl FnMut([Vec<TimeTag>; 2]) -> Result<(), E>,
    ) -> Result<u64, E> {
        PairSource::from(self).run(taggers, seconds, seed, record)
    }
}

impl From<Entangled> for PairSource {
    fn from(Entangled { pairs, singles, error_rate }: Entangled) -> Self {
        Self { pairs, singles: [singles; 2], error_rate, x_chances: [0.5; 2], changing_loss: None }
    }
}

impl PairSource {
    /// Gives `record` Alice's and Bob's tags, a stretch at a time. Returns how many pairs both recorded.
    pub fn run<E>(
        &self,
        taggers: [Tagger; 2],
        seconds: f64,
        seed: u64,
        mut record: impl FnMut([Vec<TimeTag>; 2]) -> Result<(), E>,
    ) -> Result<u64, E> {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut recorders = taggers.map(Recorder::new);
        // Bob's photons are drawn as if the loss were always at its least, and are then thinned.
        let best = self.changing_loss.as_ref().map_or(1.0, |loss| transmittance(loss.least_db()));
        let pair_rate = self.pairs * best;
        let single_rates = [self.singles[0] + (self.pairs - pair_rate), self.singles[1] * best];
        let arrives = |side: usize, time: f64, rng: &mut ChaCha8Rng| match &self.changing_loss {
            Some(loss) if side == 1 => rng.random::<f64>() * best < loss.transmittance_at(time),
            _ => true,
        };
        let mut pairs = 0;
        for step in 0..(seconds / STEP).ceil() as u64 {
            qdistill_core::cores::checkpoint();
            let span = step as f64 * STEP..(seconds.min((step + 1) as f64 * STEP));
            let times = arrivals(pair_rate, &span, &mut rng);
            for (pair, &time) in times.iter().enumerate() {
                let alices = self.any_detector(0, &mut rng);
                let other = self.any_detector(1, &mut rng);
                let bobs = if other / 2 == alices / 2 {
                    alices ^ usize::from(rng.random_bool(self.error_rate))
                } else {
                    other
                };
                for (side, detector) in [alices, bobs].into_iter().enumerate() {
                    if arrives(side, time, &mut rng) {
                        recorders[side].clicks.push((time, detector, Some(pair)));
                    }
                }
            }
            let mut seen = vec![0; times.len()];
            record([0, 1].map(|side| {
                for time in arrivals(single_rates[side], &span, &mut rng) {
                    if arrives(side, time, &mut rng) {
                        let detector = self.any_detector(side, &mut rng);
                        recorders[side].clicks.push((time, detector, None));
                    }
                }
                recorders[side].tags(&span, &mut rng, |pair| seen[pair] += 1)
            }))?;
            pairs += seen.iter().filter(|&&sides| sides == 2).count() as u64;
        }
        Ok(pairs)
    }

    /// Picks the detector that an unpolarised photon reaches on one side.
    fn any_detector(&self, side: usize, rng: &mut ChaCha8Rng) -> usize {
        let x_chance = self.x_chances[side];
        if x_chance == 0.5 {
            return rng.random_range(0..4);
        }
        2 * usize::from(rng.random_bool(x_chance)) + rng.random_range(0..2)
    }
}

impl PulsedSource {
    /// Gives `record` a stretch of Alice's pulses at a time, with Bob's time tags.
    pub fn run<E>(
        self,
        simulation: &mut Simulation,
        tagger: Tagger,
        pulses: u64,
        seed: u64,
        mut record: impl FnMut(&[Pulse], Vec<TimeTag>) -> Result<(), E>,
    ) -> Result<(), E> {
        let Self { pulse_rate: hertz, pattern, sync_divider: divider } = self;
        let mut rng = ChaCha8Rng::seed_from_u64(!seed);
        let mut recorder = Recorder::new(tagger);
        let mut known = pattern.bits();
        for start in (0..pulses).step_by(1 << 16) {
            let sent: Vec<_> = (start..pulses.min(start + (1 << 16)))
                .map(|_| simulation.pulse_with(known.next()))
                .collect();
            let mut syncs = Vec::new();
            for pulse in &sent {
                let time = pulse.index as f64 / hertz;
                let first = 2 * pulse.bobs_basis as usize;
                let other = pulse.is_cross_click.then(|| (first ^ 2) + rng.random_range(0..2));
                let clicked =
                    (0..2).filter(|&bit| pulse.clicks[bit]).map(|bit| first + bit).chain(other);
                recorder.clicks.extend(clicked.map(|detector| (time, detector, None)));
                syncs.extend(
                    (divider > 0 && pulse.index.is_multiple_of(divider))
                        .then(|| TimeTag { time: tagger.shown(time + 0.37 / hertz), channel: 5 }),
                );
            }
            let span = start as f64 / hertz..(start + sent.len() as u64) as f64 / hertz;
            let mut tags = recorder.tags(&span, &mut rng, drop);
            tags.extend(syncs);
            tags.sort_by_key(|tag| tag.time);
            record(&sent, tags)?;
        }
        Ok(())
    }
}

impl Tagger {
    fn shown(&self, time: f64) -> i64 {
        let picoseconds = |seconds: f64| (seconds * SECOND as f64).round() as i64;
        let time = time + LEAD;
        picoseconds(time)
            + picoseconds(self.offset)
            + picoseconds(time * (self.drift + time * self.ramp / 2.0))
    }
}

impl Recorder {
    fn new(tagger: Tagger) -> Self {
        Self { tagger, clicks: Vec::new(), afterpulses: Vec::new(), last: [f64::MIN; 4] }
    }

    /// Returns the time tags of the clicks so far, and of the dark counts and afterpulses in `span`.
    /// `note` gets the number of each pair among them.
    fn tags(
        &mut self,
        span: &Range<f64>,
        rng: &mut ChaCha8Rng,
        mut note: impl FnMut(usize),
    ) -> Vec<TimeTag> {
        let mut clicks = std::mem::take(&mut self.clicks);
        if self.tagger.dark_rate > 0.0 {
            let times = arrivals(4.0 * self.tagger.dark_rate, span, rng);
            clicks.extend(times.into_iter().map(|time| (time, rng.random_range(0..4), None)));
        }
        clicks.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut tags = Vec::new();
        for (time, detector, pair) in clicks {
            self.release_afterpulses(time, rng, &mut tags);
            if self.is_live(detector, time) {
                tags.push(self.click(detector, time, rng));
                pair.into_iter().for_each(&mut note);
            }
        }
        self.release_afterpulses(span.end, rng, &mut tags);
        tags.sort_by_key(|tag| tag.time);
        tags
    }

    fn is_live(&self, detector: usize, time: f64) -> bool {
        time - self.last[detector] >= self.tagger.dead_time
    }

    fn release_afterpulses(&mut self, until: f64, rng: &mut ChaCha8Rng, tags: &mut Vec<TimeTag>) {
        while let Some(next) = self.afterpulses.pop_if(|next| next.time < until) {
            if next.is_early || self.is_live(next.detector, next.time) {
                tags.push(self.click(next.detector, next.time, rng));
            }
        }
    }

    /// Fires a detector, and returns the time tag.
    fn click(&mut self, detector: usize, time: f64, rng: &mut ChaCha8Rng) -> TimeTag {
        let tagger = self.tagger;
        self.last[detector] = time;
        let normal = libm::sqrt(-2.0 * libm::log1p(-rng.random::<f64>()))
            * libm::cos(std::f64::consts::TAU * rng.random::<f64>());
        let chance = tagger.early_afterpulse + tagger.late_afterpulse;
        if chance > 0.0 && rng.random::<f64>() < chance {
            let is_early = rng.random::<f64>() * chance < tagger.early_afterpulse;
            let dead_time = tagger.dead_time.max(0.0);
            let delay = if is_early {
                dead_time * rng.random_range(0.5..1.0)
            } else {
                dead_time - TRAP_LIFETIME * libm::log1p(-rng.random::<f64>())
            };
            let afterpulse = Afterpulse { time: time + delay, detector, is_early };
            let place = self.afterpulses.partition_point(|other| other.time > afterpulse.time);
            self.afterpulses.insert(place, afterpulse);
        }
        TimeTag {
            time: tagger.shown(time + tagger.delays[detector] + tagger.jitter * normal),
            channel: detector as i16 + 1,
        }
    }
}

fn arrivals(rate: f64, span: &Range<f64>, rng: &mut ChaCha8Rng) -> Vec<f64> {
    let next = |time: &f64| Some(time - libm::log1p(-rng.random::<f64>()) / rate);
    std::iter::successors(Some(span.start), next)
        .skip(1)
        .take_while(|time| *time < span.end)
        .collect()
}
