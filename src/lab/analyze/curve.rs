//! What a detector's clicks after its own say of its recovery and its afterpulses. All times are in picoseconds.

/// A deviation is beyond doubt from this many standard errors.
const SURE: f64 = 4.0;
/// A bound lies this many standard errors from what was measured.
const MARGIN: f64 = 2.0;
/// A detector has not recovered while it clicks less than this share of how often it should.
const RECOVERED: f64 = 0.85;
/// An exponential recovery is taken to be complete after this many time constants, at 99.3%.
const TIME_CONSTANTS: f64 = 5.0;
/// A point of the plotted curve needs this many expected clicks.
const LEAST_EXPECTED: f64 = 25.0;
/// The number of bins in an octave.
const OCTAVE: usize = 4;

/// How often a detector follows itself, by the lag. It may be the sum over several detectors.
#[derive(Clone)]
pub(super) struct Curve {
    pub(super) bins: Vec<Bin>,
    /// The number of clicks for which the lags were counted.
    pub(super) clicks: f64,
    /// The shortest time between two of the detector's clicks.
    pub(super) shortest: f64,
}

/// One range of lags.
#[derive(Clone, Copy, Default)]
pub(super) struct Bin {
    pub(super) start: f64,
    pub(super) end: f64,
    /// The longest lag in it at which the source sends light.
    pub(super) last_light: f64,
    /// Whether too few clicks here would mean that the detector has not recovered.
    pub(super) shows_recovery: bool,
    pub(super) seen: f64,
    pub(super) expected: f64,
    /// The variance of the difference between those two.
    pub(super) variance: f64,
}

/// A measured chance of an afterpulse.
#[derive(Clone, Copy)]
pub(super) struct Chance {
    pub(super) value: f64,
    pub(super) error: f64,
}

impl Curve {
    /// Adds up the curves of one side's detectors.
    pub(super) fn pooled<'a>(curves: impl Iterator<Item = &'a Self>) -> Option<Self> {
        curves.cloned().reduce(|sum, curve| {
            let add = |(one, other): (&Bin, &Bin)| one.with(other);
            Self {
                bins: sum.bins.iter().zip(&curve.bins).map(add).collect(),
                clicks: sum.clicks + curve.clicks,
                shortest: sum.shortest.min(curve.shortest),
            }
        })
    }

    /// Returns the longest lag that was counted.
    pub(super) fn reach(&self) -> f64 {
        self.bins.last().map_or(0.0, |bin| bin.end)
    }

    /// Returns a time before which the detector has certainly not recovered, or 0.
    pub(super) fn still_dead(&self) -> f64 {
        self.last_short().map_or(0.0, |last| self.bins[last].start)
    }

    /// Returns the time by which the counts have shown that the detector has recovered, if they do.
    pub(super) fn recovery(&self) -> Option<f64> {
        self.shown_above(RECOVERED)
    }

    /// Returns the end of the first range of lags in which the detector has shown at least this `share` of its
    /// clicks. A detector only gets better with time, so from then on it is at least that good.
    pub(super) fn shown_above(&self, share: f64) -> Option<f64> {
        // Afterpulses and ringing must not make up for the clicks that are missing in other bins.
        let capped = |bin: &Bin| Bin {
            seen: bin.seen.min(bin.expected + MARGIN * bin.expected.sqrt() + 1.0),
            ..*bin
        };
        let later = self.bins[self.last_short().map_or(0, |last| last + 1)..].iter();
        let bins: Vec<Bin> = later.filter(|bin| bin.shows_recovery).map(capped).collect();
        let is_shown = |last: &usize| {
            sums(bins[..=*last].iter().rev()).any(|sum| {
                sum.expected > 10.0 && sum.seen - MARGIN * sum.error() >= share * sum.expected
            })
        };
        (0..bins.len()).find(is_shown).map(|last| bins[last].last_light.max(self.shortest))
    }

    /// Returns the time of full recovery. The clicks that are missing after the dead time give its time constant.
    pub(super) fn full_recovery(&self) -> Option<f64> {
        let recovery = self.recovery()?;
        let [mut seen, mut expected] = [0.0; 2];
        for bin in self.bins.iter().filter(|bin| bin.shows_recovery && bin.start < recovery) {
            let part = ((bin.end - self.shortest) / (bin.end - bin.start)).clamp(0.0, 1.0);
            seen += bin.seen.min(part * bin.expected + SURE * bin.expected.sqrt());
            expected += part * bin.expected;
        }
        let time_constant = (recovery - self.shortest) * (1.0 - seen / expected);
        Some(recovery.max(self.shortest + TIME_CONSTANTS * time_constant))
    }

    /// Returns whether the detector seems to lack clicks between this `time` and its own recovery.
    pub(super) fn is_short_after(&self, time: f64) -> bool {
        let end = self.recovery().unwrap_or(f64::MAX);
        let between = |bin: &&Bin| bin.shows_recovery && time <= bin.last_light && bin.start < end;
        sums(self.bins.iter().filter(between)).any(|sum| sum.excess() < -3.0 * sum.error())
    }

    /// Returns the lag by which the excess has ended, if there is one beyond doubt. It may lie beyond the reach.
    pub(super) fn end_of_excess(&self) -> Option<f64> {
        let stands_out = |last: usize, errors: f64| {
            let octave = self.bins[..=last].iter().rev().take(OCTAVE);
            sums(octave).any(|sum| sum.excess() > errors * sum.error())
        };
        // An octave stands out until its last bin with an excess has left it, so that bin must show some too.
        let has_excess = |last: usize| self.bins[last].excess() > self.bins[last].error();
        let count = self.bins.len();
        let mut last = (0..count).rfind(|&last| has_excess(last) && stands_out(last, SURE))?;
        while last + OCTAVE < count && stands_out(last + OCTAVE, MARGIN) {
            last += OCTAVE;
        }
        Some(2.0 * self.bins[last].end)
    }

    /// Returns the chance of an afterpulse between two lags. A bin that is partly between them counts whole.
    pub(super) fn afterpulses(&self, after: f64, until: f64) -> Chance {
        let recovery = self.recovery().unwrap_or(self.shortest);
        let [mut excess, mut variance] = [0.0; 2];
        for bin in self.bins.iter().filter(|bin| after < bin.end && bin.start < until) {
            // Ringing comes even before the detector has recovered, but no shortfall counts there.
            if bin.start >= recovery || bin.excess() > 0.0 {
                excess += bin.excess();
            }
            variance += if bin.end > self.shortest { bin.variance } else { 0.0 };
        }
        let clicks = self.clicks.max(1.0);
        Chance { value: (excess / clicks).max(0.0), error: variance.max(1.0).sqrt() / clicks }
    }

    /// Lists lags in ns, each with how often the detector then clicks, as a share of how often it should.
    pub(super) fn points(&self) -> Vec<(f64, f64)> {
        let mut points = Vec::new();
        let mut sum = Bin::default();
        for bin in self.bins.iter().filter(|bin| bin.shows_recovery) {
            sum = bin.with(&sum);
            if sum.expected >= LEAST_EXPECTED && bin.end >= 1e3 {
                points.push(((bin.start + bin.end) / 2e3, sum.seen / sum.expected));
                sum = Bin::default();
            }
        }
        points
    }

    /// Returns the last bin in which the detector has certainly not recovered.
    fn last_short(&self) -> Option<usize> {
        self.bins.iter().rposition(|bin| {
            bin.shows_recovery && RECOVERED * bin.expected - bin.seen > 3.0 * bin.error()
        })
    }
}

impl Bin {
    fn excess(&self) -> f64 {
        self.seen - self.expected
    }

    fn error(&self) -> f64 {
        self.variance.sqrt()
    }

    /// Returns this bin with the counts of an `other` added.
    fn with(&self, other: &Self) -> Self {
        Self {
            seen: self.seen + other.seen,
            expected: self.expected + other.expected,
            variance: self.variance + other.variance,
            ..*self
        }
    }
}

impl Chance {
    pub(super) fn bound(self) -> f64 {
        self.value + MARGIN * self.error
    }
}

/// Lists the running sums of some bins.
fn sums<'a>(bins: impl Iterator<Item = &'a Bin>) -> impl Iterator<Item = Bin> {
    bins.scan(Bin::default(), |sum, bin| {
        *sum = bin.with(sum);
        Some(*sum)
    })
}
