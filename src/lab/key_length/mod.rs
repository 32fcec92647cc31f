//! The finite-key length for a block's counts, with the terms of its formula.

mod choice;
mod comparison;
mod error;
mod formula;
mod request;
mod sample;
mod terms;
mod whole;

use serde::Serialize;

pub use error::Error;
pub use formula::Formula;
pub use request::{Bound, MAX_DELTA, Request, UnknownBound};
pub use terms::{Estimation, Imperfection, LinkTerms, Terms};

use qdistill_core::length::DEFAULT_EPS_SEC;
use qdistill_core::protocol::DEFAULT_EPS_COR;
use qdistill_local::distill::Options;
use request::Given;

/// A key length, and how it comes about. It serialises as the JSON of `qdistill keylength`.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct KeyLength {
    /// The length of the key. A link would round it down to whole bytes.
    pub secret_bits: u64,
    /// The bound that was asked for in place of the one that links use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bound: Option<Bound>,
    /// The terms of the formula.
    #[serde(flatten)]
    pub terms: Terms,
}

/// Computes the key length for a block's counts, as a link would, or by a published bound.
///
/// `options` give the estimate, a laser's intensities, the reconciler, the security parameters and the
/// devices' flaws. A count that the formula needs and lacks is an error. So is a count, a reconciler
/// or a security parameter that it would ignore.
pub fn key_length(request: &Request, options: &Options) -> Result<KeyLength, Error> {
    let declared = options.declared().map_err(Error::settings)?;
    let given = Given {
        request,
        declared,
        intensities: declared.intensities.as_deref().unwrap_or_default(),
        probabilities: declared.probabilities.as_deref().unwrap_or_default(),
        eps_sec: declared.eps_sec.unwrap_or(DEFAULT_EPS_SEC),
        eps_cor: declared.eps_cor.unwrap_or(DEFAULT_EPS_COR),
    };
    let (secret_bits, terms) = match given.formula()? {
        Formula::QubitSample => sample::qubit(&given)?.finish(),
        Formula::DecoySample => sample::decoy(&given)?.finish(),
        Formula::QubitWhole | Formula::DecoyWhole => whole::terms(&given)?.finish(),
        Formula::Other(bound) => comparison::evaluate(bound, &given)?,
    };
    Ok(KeyLength { secret_bits, bound: request.bound, terms })
}
