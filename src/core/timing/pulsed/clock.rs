//! Recovering the pulse clock from times alone.

use std::f64::consts::TAU;

use rustfft::FftPlanner;
use rustfft::num_complex::Complex64;

/// The frequency is found from this many ticks. The phase is then measured anew in each block of
/// [`BLOCK_TICKS`].
const FIRST_TICKS: usize = 2000;
const BLOCK_TICKS: usize = 100;
const MAX_DRIFT: f64 = 250e-6;
const MAX_POINTS: usize = 1 << 22;
/// A spectral line needs this much evidence, in nats.
const SURE: f64 = 60.0;
/// The phase of a block of ticks needs this much evidence, in nats.
const SHOWN: f64 = 7.0;
/// This many stretches of dark counts may come before the light.
const MAX_TRIES: usize = 64;
/// The count of pulses is in doubt after this many blocks' time without a phase.
const MAX_COASTING: i64 = 16;
/// The count is also in doubt if the phase jumps by more than this part of a period.
const MAX_STEP: f64 = 0.3;

/// The recovered clock: the count of pulses as a function of time, with one straight line for each
/// block of ticks.
pub(in crate::timing) struct Phases {
    lines: Vec<Line>,
    end: i64,
}

/// The count of pulses as a straight line, which holds from the time `from` on.
#[derive(Clone, Copy)]
struct Line {
    from: i64,
    /// The line passes through `count` at this time, and rises by `rate` pulses in a picosecond.
    at: i64,
    count: f64,
    rate: f64,
}

impl Phases {
    /// Returns the count of pulses at `time`, which is a whole number at each pulse. It is `None`
    /// where the clock did not hold.
    pub(in crate::timing) fn at(&self, time: i64) -> Option<f64> {
        let position = self.lines.partition_point(|line| line.from <= time).checked_sub(1)?;
        (time <= self.end).then(|| self.lines[position].count_at(time))
    }
}

impl Line {
    fn count_at(&self, time: i64) -> f64 {
        self.count + (time - self.at) as f64 * self.rate
    }
}

/// Returns the mean of some phases, in periods, and the evidence that they are not spread evenly.
pub(super) fn mean_phase(phases: impl ExactSizeIterator<Item = f64>) -> (f64, f64) {
    let count = phases.len().max(1) as f64;
    let sum: Complex64 = phases.map(|phase| Complex64::cis(TAU * phase.fract())).sum();
    (sum.arg() / TAU, sum.norm_sqr() / count)
}

pub(in crate::timing) fn recover(ticks: &[i64], period: f64) -> Option<Phases> {
    let stretches = || ticks.chunks(FIRST_TICKS).enumerate().take(MAX_TRIES);
    let (position, first) = stretches()
        .find_map(|(position, stretch)| Some((position, find_line(stretch, period)?)))?;
    // The light may have begun within that stretch, so the next gives the frequency better.
    let next = stretches().nth(position + 1).and_then(|(_, stretch)| find_line(stretch, period));
    let line = next.unwrap_or(first);
    let blocks = ticks.chunks(BLOCK_TICKS).collect::<Vec<_>>();
    let (before, after) = blocks.split_at(blocks.partition_point(|block| block[0] < line.at));
    let (mut lines, _) = follow(line, before.iter().rev().copied(), period);
    let (later, end) = follow(line, after.iter().copied(), period);
    lines.reverse();
    // The first pulses may share a block with dark counts that came long before.
    let reach =
        lines.get(1).zip(lines.first()).map_or(0, |(second, first)| second.from - first.from);
    lines.first_mut().into_iter().for_each(|first| first.from -= reach);
    lines.extend(later);
    Some(Phases { lines, end: end.unwrap_or(line.at) })
}

/// Mixes the ticks down by the nominal rate, and looks for one line in their spectrum.
fn find_line(ticks: &[i64], period: f64) -> Option<Line> {
    let longest = MAX_POINTS as f64 / (8.0 * MAX_DRIFT) * period;
    let ticks = &ticks[..ticks.partition_point(|tick| ((tick - ticks[0]) as f64) < longest)];
    let first = ticks[0];
    let span = (ticks[ticks.len() - 1] - ticks[0] + 1) as f64;
    let points = ((8.0 * MAX_DRIFT * span / period) as usize).next_power_of_two().max(1024);
    let mut spectrum = vec![Complex64::ZERO; points];
    for time in ticks.iter().map(|tick| (tick - first) as f64) {
        spectrum[(time / span * (points / 2) as f64) as usize] +=
            Complex64::cis(TAU * (time / period).fract());
    }
    FftPlanner::new().plan_fft_forward(points).process(&mut spectrum);
    let reach = (2.0 * MAX_DRIFT * span / period) as i64 + 1;
    let power = |step: &i64| {
        spectrum[step.rem_euclid(points as i64) as usize].norm_sqr() / ticks.len() as f64
    };
    let step = (-reach..=reach).max_by(|a, b| power(a).total_cmp(&power(b)))?;
    let rate = 1.0 / period - step as f64 / (2.0 * span);
    let at = ticks[ticks.len() / 2];
    let (phase, _) = mean_phase(ticks.iter().map(|tick| (tick - at) as f64 * rate));
    (power(&step) > SURE).then_some(Line { from: at, at, count: -phase, rate })
}

/// Runs a phase-locked loop over blocks of ticks, in either direction. Returns a line for each
/// block, and the last tick for which the loop held.
fn follow<'a>(
    mut line: Line,
    blocks: impl Iterator<Item = &'a [i64]>,
    period: f64,
) -> (Vec<Line>, Option<i64>) {
    let mut lines = Vec::new();
    let mut end = None;
    let mut usual = None;
    for block in blocks {
        let middle = block[block.len() / 2];
        let length = block[block.len() - 1] - block[0];
        let (phase_error, evidence) = mean_phase(block.iter().map(|&tick| line.count_at(tick)));
        let passed = middle - line.at;
        let usual = usual.get_or_insert(length.max(period as i64));
        if passed.abs() / MAX_COASTING > *usual {
            break;
        } else if evidence < SHOWN {
            continue;
        } else if phase_error.abs() > MAX_STEP {
            break;
        }
        *usual += (length.min(2 * *usual) - *usual) / 8;
        let rate = line.rate
            - 0.2 * phase_error
                / (passed.abs().max(*usual) * if passed < 0 { -1 } else { 1 }) as f64;
        line = Line {
            from: block[0],
            at: middle,
            count: line.count_at(middle) - 0.7 * phase_error,
            rate,
        };
        lines.push(line);
        end = block.last().copied();
    }
    (lines, end)
}
