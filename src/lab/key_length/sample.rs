//! The key length with parameter estimation from a sample.

use super::request::Given;
use super::{Error, Estimation, LinkTerms};
use qdistill_core::length::{BasisCounts, Intensities, QubitCounts};
use qdistill_core::protocol::Estimate;

/// A laser, and the counts of its two bases.
pub(super) struct DecoyCounts<'a> {
    pub(super) laser: Intensities,
    pub(super) key: BasisCounts<'a>,
    pub(super) test: BasisCounts<'a>,
}

pub(super) fn qubit(given: &Given) -> Result<LinkTerms, Error> {
    let length = qubit_counts(given)?.length(given.eps_sec)?;
    Ok(LinkTerms {
        source: "qubit",
        estimate: Estimate::Sample.name(),
        eps_sec: given.eps_sec,
        estimation: Estimation::QubitSample { phase_errors: length.phase_errors },
        entropy_bits: length.entropy_bits,
        leak_bits: given.leak_bits(),
        refund_bits: None,
        penalty_bits: length.penalty_bits + given.cost_of_delta(given.eps_sec),
    })
}

pub(super) fn decoy(given: &Given) -> Result<LinkTerms, Error> {
    let DecoyCounts { laser, key, test } = decoy_counts(given)?;
    let length = laser.length(key, test, given.eps_sec)?;
    Ok(LinkTerms {
        source: "decoy",
        estimate: Estimate::Sample.name(),
        eps_sec: given.eps_sec,
        estimation: Estimation::DecoySample {
            singles_key: length.singles_key,
            singles_test: length.singles_test,
            single_errors_test: length.single_errors_test,
            phase_error_rate: length.phase_error_rate,
        },
        entropy_bits: length.entropy_bits,
        leak_bits: given.leak_bits(),
        refund_bits: None,
        penalty_bits: length.penalty_bits + given.cost_of_delta(given.eps_sec),
    })
}

pub(super) fn qubit_counts(given: &Given) -> Result<QubitCounts, Error> {
    let request = given.request;
    let [errors] = request.test_errors[..] else { return Err(Error::ListForQubit) };
    Ok(QubitCounts::new(request.key_bits.unwrap_or(0), request.test_bits.unwrap_or(0), errors)?)
}

pub(super) fn decoy_counts<'a>(given: &Given<'a>) -> Result<DecoyCounts<'a>, Error> {
    let request = given.request;
    Ok(DecoyCounts {
        laser: Intensities::new(given.intensities, given.probabilities)?,
        key: BasisCounts { detections: &request.key_detections, errors: &request.key_errors },
        test: BasisCounts { detections: &request.test_detections, errors: &request.test_errors },
    })
}
