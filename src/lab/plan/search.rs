//! Finding the basis bias, test share, intensities and probabilities that give the most key.

use libm::exp;

use super::scenario::{ExpectedBlock, Formula, Scenario};
use qdistill_core::length::{Intensities, binary_entropy};
use qdistill_core::protocol::Source;
use qdistill_sim::Optics;

/// A choice of settings, as log odds so that every point is a possible link. They are, in order:
/// the key's share, the first intensity
/// within 1, the second within the first, the first's probability, and the second's within the rest.
type Point = [f64; 5];

/// The search starts from the best combination of these.
const STARTS: [&[f64]; 5] =
    [&[0.0, 1.0, 2.2], &[-1.5, 0.0], &[-1.4, -0.4], &[-1.0, 0.3, 1.5], &[0.7]];

impl Scenario {
    /// Finds the block with the highest rate by this formula. Its settings have three decimals.
    pub(super) fn best(&self, formula: Formula) -> ExpectedBlock {
        qdistill_core::cores::checkpoint();
        let free = self.free;
        let intensities = self.optics.source.intensities().unwrap_or(0);
        let means = free.intensities && intensities > 0;
        let chances = free.probabilities && intensities > 0;
        let share = if self.is_sifted { formula != Formula::Whole } else { free.key_basis_share };
        let is_free = [share, means, means, chances, chances && intensities == 3];
        let axes: Vec<_> = (0..is_free.len()).filter(|&axis| is_free[axis]).collect();

        let mut starts = vec![Point::default()];
        for &axis in &axes {
            let along =
                |point: Point| STARTS[axis].iter().map(move |&value| moved(point, axis, value));
            starts = starts.into_iter().flat_map(along).collect();
        }
        let mut point = starts[0];
        let mut best = self.block_at(starts[0], formula);
        let mut improve = |point: &mut Point, other: Point| {
            let block = self.block_at(other, formula);
            let is_better = block.merit() > best.merit();
            if is_better {
                *point = other;
                best = block;
            }
            is_better
        };
        for start in starts {
            improve(&mut point, start);
        }
        // Counts are whole numbers, which makes small ripples. A second pass steps over them.
        for step in [0.8, 0.4, 0.2, 0.1, 0.05, 0.02].repeat(2) {
            let mut has_moved = true;
            while std::mem::take(&mut has_moved) {
                for (&axis, step) in axes.iter().flat_map(|axis| [(axis, step), (axis, -step)]) {
                    let other = moved(point, axis, step);
                    has_moved |= improve(&mut point, other);
                }
            }
        }
        best
    }

    /// Returns the secret bits for each pulse with an endless block, a vanishing test, correction at the Shannon
    /// limit and, for a laser, exact knowledge of the photon numbers at the best intensity.
    pub(super) fn asymptote(&self) -> f64 {
        let rates = |source| {
            Optics { source, loss_db: self.loss_db(), ..self.optics.clone() }.expected_rates()
        };
        let single = rates(Source::Qubit)[0];
        let private = single.gain * (1.0 - binary_entropy(single.error_rate));
        let rate = if !self.optics.source.is_laser() {
            private - single.gain * binary_entropy(single.error_rate)
        } else {
            let at = |mean: f64| {
                let source = Intensities::new(&[mean, mean / 2.0, 0.0], &[0.5, 0.25, 0.25]).ok()?;
                let [signal, _, vacuum] = rates(Source::Decoy(source))[..] else { return None };
                let leak = signal.gain * binary_entropy(signal.error_rate);
                Some(exp(-mean) * (vacuum.gain + mean * private) - leak)
            };
            (1..=1000).filter_map(|step| at(f64::from(step) / 1000.0)).fold(0.0, f64::max)
        };
        rate.max(0.0) * if self.is_sifted { 0.5 } else { 1.0 }
    }

    fn block_at(&self, point: Point, formula: Formula) -> ExpectedBlock {
        let [key, first, second, chance, next] = point.map(|odds| 1.0 / (1.0 + exp(-odds)));
        let mut optics = Optics { loss_db: self.loss_db(), ..self.optics.clone() };
        if let Source::Decoy(source) = &mut optics.source {
            let intensities = source.means().len();
            let first = thousandths(first).max(2.0);
            let means = [first, (first * second).round().clamp(1.0, first - 1.0), 0.0];
            let chance = thousandths(chance).min(998.0);
            let rest = 1000.0 - chance;
            let next =
                if intensities == 2 { rest } else { (rest * next).round().clamp(1.0, rest - 1.0) };
            let [means, chances] =
                [means, [chance, next, rest - next]].map(|list| list.map(|x| x / 1000.0));
            let means = if self.free.intensities { &means[..intensities] } else { source.means() };
            let chances = if self.free.probabilities {
                &chances[..intensities]
            } else {
                source.probabilities()
            };
            *source = Intensities::new(means, chances).expect("the clamps keep every rule");
        }
        let share = thousandths(key) / 1000.0;
        if self.is_sifted {
            return self.block(
                optics,
                if formula == Formula::Whole { 1.0 } else { share },
                formula,
            );
        }
        if self.free.key_basis_share {
            optics.key_basis_share = share;
        }
        let alices = optics.key_basis_share;
        let bobs = optics.flaws.x_arm.unwrap_or(optics.key_basis_share);
        let key = alices * bobs;
        let test = (1.0 - alices) * (1.0 - bobs);
        self.block(optics, key / (key + test), formula)
    }
}

impl ExpectedBlock {
    /// Returns the rate or, where there is no key, a negative measure of how far off one is.
    fn merit(&self) -> f64 {
        let surplus = self.entropy_bits as f64 - self.leak_bits as f64;
        surplus / if surplus > 0.0 { self.pulses } else { self.leak_bits as f64 }
    }
}

fn moved(mut point: Point, axis: usize, step: f64) -> Point {
    point[axis] += step;
    point
}

fn thousandths(share: f64) -> f64 {
    (1000.0 * share).round().clamp(1.0, 999.0)
}
