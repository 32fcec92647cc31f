//! Testing whether the time difference of a coincidence reveals which detectors clicked, as it does
//! if their delays differ.

use crate::secrecy::{Code, Finding};

/// Two means differ for sure if they are this many standard errors apart.
const SURE: f64 = 5.0;
/// A difference matters if it is more than this share of the peak's width.
const MATTERS: f64 = 0.1;

/// A peak reaches this many median deviations from its middle. For a Gaussian that is 5.4 standard
/// deviations.
const MEDIAN_DEVIATIONS: i64 = 8;

const GROUPS: [&str; 5] = [
    "Alice's detectors Z0 and Z1",
    "Alice's detectors X0 and X1",
    "Bob's detectors Z0 and Z1",
    "Bob's detectors X0 and X1",
    "the two bases",
];

/// The count, sum and sum of squares of some time differences.
type Sums = [f64; 3];

/// The sums of the time differences of coincidences, by Alice's detector and then by Bob's.
#[derive(Default)]
pub(crate) struct Skew([[Sums; 4]; 4]);

/// Two groups of detectors whose mean times differ.
#[derive(Clone, Copy)]
pub(crate) struct Unequal {
    /// Which two groups they are, as a position in [`GROUPS`].
    pub(crate) groups: usize,
    pub(crate) gap_ps: u32,
}

impl Skew {
    /// Adds one coincidence. If the bases match it makes key, so only its basis is read, and it is
    /// counted under Z0 or X0.
    #[inline]
    pub(crate) fn add(&mut self, alices: usize, bobs: usize, time_difference: i64) {
        let read = if alices / 2 == bobs / 2 { 0b10 } else { 0b11 };
        add(&mut self.0[alices & read][bobs & read], time_difference);
    }

    /// Returns the variance of all the time differences.
    pub(crate) fn variance(&self) -> f64 {
        let cells = self.0.as_flattened();
        let [count, sum, squares] =
            [0, 1, 2].map(|k| cells.iter().map(|cell| cell[k]).sum::<f64>());
        squares / count - (sum / count).powi(2)
    }

    /// Returns the two groups of detectors whose times differ most, if any differ.
    pub(crate) fn worst(&self) -> Option<Unequal> {
        let of = |holds: &dyn Fn(usize, usize) -> bool| {
            let cells = (0..16)
                .filter(|cell| cell / 8 != cell % 4 / 2 && holds(cell / 4, cell % 4))
                .map(|cell| self.0[cell / 4][cell % 4]);
            cells.fold([0.0; 3], |sums, cell| [0, 1, 2].map(|k| sums[k] + cell[k]))
        };
        let within = |side: usize, first: usize| {
            let [zero, one] = [first, first + 1]
                .map(|detector| of(&|alices, bobs| [alices, bobs][side] == detector));
            gap(zero, one)
        };
        // The two bases are compared both where the sides' bases differ and where they match.
        // Offsets of the two sides that cancel in one comparison show in the other.
        let across = gap(of(&|alices, _| alices < 2), of(&|alices, _| alices >= 2))
            .or(gap(self.0[0][0], self.0[2][2]));
        let gaps = [within(0, 0), within(0, 2), within(1, 0), within(1, 2), across]
            .into_iter()
            .enumerate();
        let unequal =
            gaps.filter_map(|(groups, gap)| Some(Unequal { groups, gap_ps: gap?.ceil() as u32 }));
        unequal.max_by_key(|unequal| unequal.gap_ps)
    }
}

impl Unequal {
    pub(crate) fn finding(self) -> Finding {
        Code::UnequalDelays.because(format!(
            "The times of {} differ by {:.2} ns. Times are public, so they tell Eve which detector clicked, \
             and eps_sec is not established. Measure the delays with `qdistill coincide`, and set delays_ns \
             (for two inputs, alice_delays_ns and bob_delays_ns).",
            GROUPS.get(self.groups).unwrap_or(&"two detectors"),
            f64::from(self.gap_ps) / 1e3
        ))
    }
}

/// Returns the mean delay of each of one side's detectors, if they differ. Each item is a detector,
/// and the time difference between its click and a known pulse.
///
/// Stray clicks come at any time of the period, and a few would drown a peak. So only the clicks
/// near their detector's median count.
pub(super) fn unequal_delays(
    time_differences: impl Iterator<Item = (usize, i64)>,
) -> Option<[f64; 4]> {
    let time_differences: Vec<(usize, i64)> = time_differences.collect();
    let medians = [0, 1, 2, 3].map(|detector| {
        median(
            time_differences
                .iter()
                .filter(|time_difference| time_difference.0 == detector)
                .map(|time_difference| time_difference.1)
                .collect(),
        )
    });
    let deviation =
        |&(detector, time_difference): &(usize, i64)| (time_difference - medians[detector]).abs();
    let reach = MEDIAN_DEVIATIONS * median(time_differences.iter().map(deviation).collect()).max(1);
    let mut sums = [Sums::default(); 4];
    for &(detector, time_difference) in
        time_differences.iter().filter(|time_difference| deviation(time_difference) <= reach)
    {
        add(&mut sums[detector], time_difference);
    }
    let differ = sums.iter().any(|&one| sums.iter().any(|&other| gap(one, other).is_some()));
    let means = sums.map(|[count, sum, _]| sum / count.max(1.0));
    differ.then_some(means)
}

/// Returns the median, or 0 if there are no `values`.
fn median(mut values: Vec<i64>) -> i64 {
    values.sort_unstable();
    values.get(values.len() / 2).copied().unwrap_or(0)
}

#[inline]
fn add(sums: &mut Sums, time_difference: i64) {
    let time_difference = time_difference as f64;
    sums.iter_mut()
        .zip([1.0, time_difference, time_difference * time_difference])
        .for_each(|(sum, term)| *sum += term);
}

/// Returns the distance between two groups' means, if it is both sure and large enough to matter.
fn gap(one: Sums, other: Sums) -> Option<f64> {
    let [(mean, variance), (others_mean, others_variance)] = [one, other]
        .map(|[count, sum, squares]| (sum / count, squares / count - (sum / count).powi(2)));
    let gap = (mean - others_mean).abs();
    let error = (variance / one[0] + others_variance / other[0]).sqrt();
    (one[0].min(other[0]) >= 30.0
        && gap > SURE * error
        && gap > MATTERS * variance.min(others_variance).sqrt())
    .then_some(gap)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stray_clicks_neither_hide_a_pulsed_links_unequal_delays_nor_feign_them() {
        for (delay, expected) in [(1300, Some(1300)), (0, None)] {
            let peaks = (0..800).map(|click| {
                let detector = click % 4;
                (detector, click as i64 * 37 % 1001 - 500 + delay * (detector as i64 % 2))
            });
            let strays = (0..8).map(|click| (click % 3, 130_000 - 1000 * click as i64));
            let found = unequal_delays(peaks.chain(strays));
            assert_eq!(
                found.map(|means| ((means[1] - means[0]) / 100.0).round() as i64 * 100),
                expected
            );
        }
    }
}
