//! A planned block under the `whole` estimate.

use super::Error;
use super::scenario::{ExpectedBlock, Scenario};
use qdistill_core::events::BatchKind;
use qdistill_core::length::BasisCounts;
use qdistill_core::length::whole::{Counts, Devices, Share};
use qdistill_core::protocol::{Estimate, Settings};
use qdistill_core::reconcile::Reconciler;
use qdistill_sim::Optics;

impl Scenario {
    /// Returns the settings of a link under `whole` that has these optics.
    pub(super) fn whole_settings(&self, optics: &Optics) -> Settings {
        let devices = self.settings.devices;
        let [alices, _] = optics.x_chances();
        let share = devices.share.or_else(|| match devices.passive {
            _ if self.is_sifted => devices.is_flawed().then_some(Share::EVEN),
            None => optics.x_share(),
            Some(passive) => {
                let arms = [passive.splitter, 1.0 - passive.splitter];
                let is_entangled = devices.receivers(optics.source.is_laser()) == 2;
                Share::of_ranges(if is_entangled { arms } else { [alices; 2] }, arms)
            }
        });
        let source = optics.source.clone();
        let devices = Devices { share, ..devices };
        Settings { source, devices, estimate: Estimate::Whole, ..self.settings.clone() }
    }

    /// Refuses settings that have no rule. Those that are free count with their stand-ins.
    pub(super) fn check(&self) -> Result<(), Error> {
        let is_whole = self.settings.is_whole();
        let settings =
            if is_whole { self.whole_settings(&self.optics) } else { self.settings.clone() };
        let settings = settings.checked().map_err(Error::settings)?;
        let kind = if self.is_sifted { BatchKind::SiftedBits } else { BatchKind::Events };
        settings.check_block(kind, 0).map_err(Error::settings)?;
        let is_true = |declared: Share, real: Share| {
            let [low, high] = declared.ends();
            let [least, most] = real.ends();
            declared.is_constant() && (low - least).abs() < 1e-3
                || low <= least + 1e-9 && most <= high + 1e-9
        };
        match self.settings.devices.share.zip(self.optics.x_share()).filter(|_| !self.is_sifted) {
            Some((declared, real)) if !is_true(declared, real) => {
                Err(Error::WrongShare { declared: declared.ends(), real: real.ends() })
            }
            _ => Ok(()),
        }
    }

    /// Completes a block whose bases Z and X have these counts.
    pub(super) fn whole(&self, block: ExpectedBlock, bases: [BasisCounts; 2]) -> ExpectedBlock {
        let settings = self.whole_settings(&block.optics);
        let bits = block.key_bits + block.test_bits;
        let padded = |list: &[u64]| [0, 1, 2].map(|k| list.get(k).copied().unwrap_or(0));
        let counts = if settings.b_step {
            Counts::expected_pairs(bits, block.error_rate)
        } else {
            Counts {
                bits: bases.map(|basis| padded(basis.detections)),
                errors: bases.map(|basis| padded(basis.errors)),
                has_bases: !self.is_sifted,
                cross_clicks: [(block.pulses * block.optics.expected_cross_clicks()).round() as u64;
                    2],
                located: settings.reconciler == Reconciler::Cascade,
                ..Counts::default()
            }
        };
        let (hashed, errors) = counts.hashed();
        let rate =
            if settings.b_step { errors as f64 / hashed.max(1) as f64 } else { block.error_rate };
        let length = settings.rule().and_then(|rule| rule.length(&counts)).unwrap_or_default();
        let leak_bits = self.leak_bits(hashed, rate);
        let entropy_bits = length.before_leak();
        ExpectedBlock {
            key_bits: bits,
            test_bits: 0,
            leak_bits,
            refund_bits: length.refund_bits,
            entropy_bits,
            ..block
        }
    }
}
