//! A Kalman filter for how Bob's clock runs against Alice's, and the listing of the events that it
//! brings together.

use crate::timing::SECOND;

/// The variance that the clocks' random walks add in a second: to the offset in ps, to its rate in
/// ps/s, and to that rate's ramp in ps/s². The values are generous for quartz.
const WANDER: [f64; 3] = [1e4, 1e7, 2e7];
/// The standard error of the ramp at the start, for two clocks at rest.
pub(super) const FIRST_RAMP: f64 = 2e4;
/// The most nearby pairs of events that are listed for one slice. No real recording has more.
pub(super) const MAX_NEAR: usize = 1 << 22;
/// If one side has this many times the other's events, a binary search is faster than a merge.
const LOPSIDED: usize = 48;

/// The filter's estimate of Bob's clock against Alice's.
#[derive(Debug, Clone, Copy)]
pub(super) struct Clock {
    /// The time on Alice's clock for which the state holds.
    pub(super) at: i64,
    /// The fixed part of the offset. Bob's time less Alice's is `base` plus the state's first
    /// entry.
    pub(super) base: i64,
    /// The rest of the offset, its rate, and that rate's ramp.
    pub(super) state: [f64; 3],
    covariance: [[f64; 3]; 3],
}

/// Two nearby events by their positions in the two lists, and how much later Bob's came than
/// predicted.
#[derive(Clone, Copy)]
pub(super) struct NearbyPair {
    pub(super) alices: u32,
    pub(super) bobs: u32,
    pub(super) time_difference: i64,
}

impl Clock {
    /// Starts the filter. `errors` are the standard errors of the offset and of its rate.
    pub(super) fn new(at: i64, base: i64, rate: f64, errors: [f64; 2]) -> Self {
        let errors = [errors[0], errors[1], FIRST_RAMP];
        let covariance =
            [0, 1, 2].map(|i| [0, 1, 2].map(|j| if i == j { errors[i] * errors[i] } else { 0.0 }));
        Self { at, base, state: [0.0, rate, 0.0], covariance }
    }

    /// Starts a new filter's ramp from this value, with this standard `error`.
    pub(super) fn with_ramp(mut self, ramp: f64, error: f64) -> Self {
        self.state[2] = ramp;
        self.covariance[2][2] = error * error;
        self
    }

    /// Returns the ramp, and its standard error.
    pub(super) fn ramp(&self) -> (f64, f64) {
        (self.state[2], self.covariance[2][2].max(0.0).sqrt())
    }

    /// Converts a time on Alice's clock to the predicted time on Bob's.
    #[inline]
    pub(super) fn bobs_time(&self, alices: i64) -> i64 {
        let [offset, rate, ramp] = self.state;
        let seconds = alices.wrapping_sub(self.at) as f64 * (1.0 / SECOND as f64);
        let drift = (offset + seconds * (rate + seconds * ramp / 2.0)) as i64;
        alices.saturating_add(self.base).saturating_add(drift).clamp(-1 << 62, 1 << 62)
    }

    /// Converts a time on Bob's clock to the predicted time on Alice's.
    pub(super) fn alices_time(&self, bobs: i64) -> i64 {
        let closer = |alices: i64, _| {
            let miss = bobs.saturating_sub(self.bobs_time(alices));
            alices.saturating_add(miss).clamp(-1 << 62, 1 << 62)
        };
        (0..6).fold(self.at, closer)
    }

    /// Returns the clock without its ramp, which is too uncertain to be drawn far ahead.
    pub(super) fn straight(&self) -> Self {
        Self::new(self.at, self.bobs_time(self.at) - self.at, self.state[1], [0.0; 2])
    }

    /// Returns the standard error of the offset.
    pub(super) fn error(&self) -> f64 {
        self.covariance[0][0].max(0.0).sqrt()
    }

    /// Returns the filter's prediction for another time, which may be earlier or later.
    pub(super) fn moved_to(self, at: i64) -> Self {
        let t = at.wrapping_sub(self.at) as f64 / SECOND as f64;
        let step = [[1.0, t, t * t / 2.0], [0.0, 1.0, t], [0.0, 0.0, 1.0]];
        let carried =
            |row: [f64; 3], values: [f64; 3]| (0..3).map(|k| row[k] * values[k]).sum::<f64>();
        // A random walk that starts in entry k of the state reaches entry i as the time to the
        // power k - i, divided by the factorial of k - i.
        let wander = |i: usize, j: usize| {
            let of_walk = |k: usize| {
                WANDER[k] * t.abs() * step[i][k] * step[j][k] / (2 * k - i - j + 1) as f64
            };
            (i.max(j)..3).map(of_walk).sum::<f64>()
        };
        let entry = |i: usize, j: usize| {
            carried(step[i], self.covariance.map(|row| carried(step[j], row))) + wander(i, j)
        };
        let covariance = [0, 1, 2].map(|i| [0, 1, 2].map(|j| entry(i, j)));
        Self { at, state: step.map(|row| carried(row, self.state)), covariance, ..self }
    }

    /// Updates the filter with a measurement: Bob's events came `time_difference` after the
    /// prediction, with this `variance`. Returns how far that moved the offset.
    pub(super) fn correct(&mut self, time_difference: f64, variance: f64) -> f64 {
        let column = self.covariance[0];
        let before = self.state[0];
        for i in 0..3 {
            let gain = column[i] / (column[0] + variance);
            self.state[i] += gain * time_difference;
            (0..3).for_each(|j| self.covariance[i][j] -= gain * column[j]);
        }
        self.state[0] - before
    }

    /// Lists every two events that are within `reach` of each other, in the order of both sides'
    /// times.
    pub(super) fn list<A, B>(
        &self,
        alices: &[(i64, A)],
        bobs: &[(i64, B)],
        reach: i64,
        out: &mut Vec<NearbyPair>,
    ) {
        out.clear();
        let (Some(earliest), Some(latest)) = (alices.first(), alices.last()) else { return };
        let [start, end] = [self.bobs_time(earliest.0) - reach, self.bobs_time(latest.0) + reach];
        let mut first = bobs.partition_point(|event| event.0 < start);
        let count = bobs[first..].partition_point(|event| event.0 <= end);
        if alices.len() > LOPSIDED * count {
            return self.look_up_alices(alices, &bobs[..first + count], first, reach, out);
        } else if count > LOPSIDED * alices.len() {
            return self.look_up_bobs(alices, bobs, reach, out);
        }
        let mut dues = [0; 256];
        for (done, piece) in (0..).step_by(dues.len()).zip(alices.chunks(dues.len())) {
            dues.iter_mut().zip(piece).for_each(|(due, event)| *due = self.bobs_time(event.0));
            let dues = &dues[..piece.len()];
            let mut position = 0;
            // Which side's event is next cannot be predicted, so no branch depends on it.
            while let (Some(&due), Some(event)) = (dues.get(position), bobs.get(first)) {
                if (event.0 - due + reach) as u64 <= 2 * reach as u64 {
                    let near = (first..).zip(&bobs[first..]).map(|(bobs, event)| NearbyPair {
                        alices: done + position as u32,
                        bobs: bobs as u32,
                        time_difference: event.0 - due,
                    });
                    out.extend(
                        near.take_while(|near| near.time_difference <= reach)
                            .take(MAX_NEAR - out.len()),
                    );
                }
                let is_early = event.0 < due - reach;
                first += usize::from(is_early);
                position += usize::from(!is_early);
            }
        }
    }

    /// Does what [`Self::list`] does, by a binary search for each of Bob's events from `first` on.
    fn look_up_alices<A, B>(
        &self,
        alices: &[(i64, A)],
        bobs: &[(i64, B)],
        first: usize,
        reach: i64,
        out: &mut Vec<NearbyPair>,
    ) {
        for (his, &(time, _)) in bobs.iter().enumerate().skip(first) {
            let start = alices.partition_point(|event| self.bobs_time(event.0) < time - reach);
            let near = (start..).zip(&alices[start..]).map(|(hers, event)| NearbyPair {
                alices: hers as u32,
                bobs: his as u32,
                time_difference: time - self.bobs_time(event.0),
            });
            let room = MAX_NEAR - out.len();
            out.extend(near.take_while(|near| near.time_difference >= -reach).take(room));
        }
        out.sort_unstable_by_key(|near| (near.alices, near.bobs));
    }

    /// Does what [`Self::list`] does, by a binary search for each of Alice's events.
    fn look_up_bobs<A, B>(
        &self,
        alices: &[(i64, A)],
        bobs: &[(i64, B)],
        reach: i64,
        out: &mut Vec<NearbyPair>,
    ) {
        for (hers, event) in alices.iter().enumerate() {
            let due = self.bobs_time(event.0);
            let start = bobs.partition_point(|event| event.0 < due - reach);
            let near = (start..).zip(&bobs[start..]).map(|(his, event)| NearbyPair {
                alices: hers as u32,
                bobs: his as u32,
                time_difference: event.0 - due,
            });
            let room = MAX_NEAR - out.len();
            out.extend(near.take_while(|near| near.time_difference <= reach).take(room));
        }
    }
}
