//! Choosing the formula that a request asks for.

use super::request::{Given, MAX_DELTA};
use super::{Error, Formula};
use crate::request::check_range;
use qdistill_core::protocol::{Declared, Estimate, Settings};

impl Given<'_> {
    /// Returns the formula that is asked for, if just what it takes is given.
    pub(super) fn formula(&self) -> Result<Formula, Error> {
        let request = self.request;
        check_range("delta", request.delta.map(|delta| delta as f64), 1.0..=MAX_DELTA as f64)?;
        let has_decoy_counts = !self.intensities.is_empty()
            || !self.probabilities.is_empty()
            || !request.key_detections.is_empty()
            || !request.test_detections.is_empty();
        let formula = match (self.declared.estimate.unwrap_or_default(), request.bound) {
            (Estimate::Whole, Some(_)) => return Err(Error::BoundUnderWhole),
            (Estimate::Whole, None) if has_decoy_counts => Formula::DecoyWhole,
            (Estimate::Whole, None) => Formula::QubitWhole,
            (Estimate::Sample, bound) => {
                self.refuse_flaws()?;
                // With a sample, only a laser's formula asks for the errors among the key bits.
                let is_decoy = has_decoy_counts || !request.key_errors.is_empty();
                let own = if is_decoy { Formula::DecoySample } else { Formula::QubitSample };
                bound.map_or(own, Formula::Other)
            }
            (other, _) => return Err(Error::NoFormula(other)),
        };
        for (setting, is_given) in self.presence() {
            let is_needed = formula.needs().contains(&setting);
            if is_needed && !is_given && !formula.may_take().contains(&setting) {
                return Err(Error::Missing { setting, formula });
            } else if is_given && !is_needed && !formula.may_take().contains(&setting) {
                return Err(Error::Unused { setting, formula });
            }
        }
        Ok(formula)
    }

    /// Refuses flaws of the devices, for which only the estimate `whole` has a rule.
    fn refuse_flaws(&self) -> Result<(), Error> {
        // Each formula checks these itself, against ranges of its own.
        let others = Declared {
            source: None,
            intensities: None,
            probabilities: None,
            eps_sec: None,
            eps_cor: None,
            ..self.declared.clone()
        };
        others.resolve().and_then(Settings::checked).map(drop).map_err(Error::settings)
    }

    /// Returns the name of everything that some formula takes, and whether it is given.
    fn presence(&self) -> [(&'static str, bool); 22] {
        let request = self.request;
        [
            ("key_bits", request.key_bits.is_some()),
            ("test_bits", request.test_bits.is_some()),
            ("test_errors", !request.test_errors.is_empty()),
            ("leak_bits", request.leak_bits.is_some()),
            ("delta", request.delta.is_some()),
            ("eps_sec", self.declared.eps_sec.is_some()),
            ("eps_cor", self.declared.eps_cor.is_some()),
            ("min_entropy", request.min_entropy.is_some()),
            ("safety_bits", request.safety_bits.is_some()),
            ("storage_r", request.storage_r.is_some()),
            ("sacrificed_bits", request.sacrificed_bits.is_some()),
            ("phase_error_rate", request.phase_error_rate.is_some()),
            ("intensities", !self.intensities.is_empty()),
            ("probabilities", !self.probabilities.is_empty()),
            ("key_detections", !request.key_detections.is_empty()),
            ("key_errors", !request.key_errors.is_empty()),
            ("test_detections", !request.test_detections.is_empty()),
            ("reconciler", self.declared.reconciler.is_some()),
            ("x_bits", !request.x_bits.is_empty()),
            ("x_errors", !request.x_errors.is_empty()),
            ("cross_clicks", !request.cross_clicks.is_empty()),
            ("dropped_pairs", request.dropped_pairs.is_some()),
        ]
    }
}
