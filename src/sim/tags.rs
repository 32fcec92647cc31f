//! Time tags, as two taggers with their own clocks would record them.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Pulse, Simulation};
use qdistill_core::timing::TimeTag;
use qdistill_core::timing::{Pattern, SECOND};

/// Tags are made, and sorted, for this many seconds at a time.
const STEP: f64 = 0.01;
/// Both taggers have run this long when the light begins, so no tag comes before 0.
const LEAD: f64 = 0.001;

/// One side's detectors and tagger. The channels 1 to 4 are Z0, Z1, X0 and X1, and times are seconds.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tagger {
    /// The standard deviation of a tag's time.
    pub jitter: f64,
    pub dead_time: f64,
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
    /// When each detector last clicked.
    last: [f64; 4],
}

impl Entangled {
    /// Gives `record` Alice's and Bob's tags, a stretch at a time. Returns how many pairs both recorded.
    pub fn run<E>(
        self,
        taggers: [Tagger; 2],
        seconds: f64,
        seed: u64,
        mut record: impl FnMut([Vec<TimeTag>; 2]) -> Result<(), E>,
    ) -> Result<u64, E> {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut recorders = taggers.map(Recorder::new);
        let mut pairs = 0;
        for step in 0..(seconds / STEP).ceil() as u64 {
            qdistill_core::cores::checkpoint();
            let span = step as f64 * STEP..(seconds.min((step + 1) as f64 * STEP));
            let times = arrivals(self.pairs, &span, &mut rng);
            for (pair, &time) in times.iter().enumerate() {
                let alices = rng.random_range(0..4);
                let other = rng.random_range(0..4);
                let bobs = if other / 2 == alices / 2 {
                    alices ^ usize::from(rng.random_bool(self.error_rate))
                } else {
                    other
                };
                recorders.iter_mut().zip([alices, bobs]).for_each(|(recorder, detector)| {
                    recorder.clicks.push((time, detector, Some(pair)))
                });
            }
            let mut seen = vec![0; times.len()];
            record(recorders.each_mut().map(|recorder| {
                let singles = arrivals(self.singles, &span, &mut rng);
                recorder
                    .clicks
                    .extend(singles.into_iter().map(|time| (time, rng.random_range(0..4), None)));
                recorder.tags(&mut rng, |pair| seen[pair] += 1)
            }))?;
            pairs += seen.iter().filter(|&&sides| sides == 2).count() as u64;
        }
        Ok(pairs)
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
            let mut tags = recorder.tags(&mut rng, drop);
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
        Self { tagger, clicks: Vec::new(), last: [f64::MIN; 4] }
    }

    /// Returns the time tags of the clicks so far. `note` gets the number of each pair among them.
    fn tags(&mut self, rng: &mut ChaCha8Rng, mut note: impl FnMut(usize)) -> Vec<TimeTag> {
        let tagger = self.tagger;
        let mut tags = Vec::new();
        self.clicks.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (time, detector, pair) in self.clicks.drain(..) {
            if time - self.last[detector] >= tagger.dead_time {
                self.last[detector] = time;
                let normal = libm::sqrt(-2.0 * libm::log1p(-rng.random::<f64>()))
                    * libm::cos(std::f64::consts::TAU * rng.random::<f64>());
                tags.push(TimeTag {
                    time: tagger.shown(time + tagger.delays[detector] + tagger.jitter * normal),
                    channel: detector as i16 + 1,
                });
                pair.into_iter().for_each(&mut note);
            }
        }
        tags.sort_by_key(|tag| tag.time);
        tags
    }
}

fn arrivals(rate: f64, span: &std::ops::Range<f64>, rng: &mut ChaCha8Rng) -> Vec<f64> {
    let next = |time: &f64| Some(time - libm::log1p(-rng.random::<f64>()) / rate);
    std::iter::successors(Some(span.start), next)
        .skip(1)
        .take_while(|time| *time < span.end)
        .collect()
}
