//! The calls that make a key, or take one step towards it.

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use qdistill::bits::SecretBits;
use qdistill::{Error, Reconciler};
use qdistill_local::amplify::{Hasher, TrevisanParts};
use qdistill_local::distill::{Destination, Quiet, distill_to};

use crate::data::{Data, Packed, describe_experiment};
use crate::document::Document;
use crate::errors::{bad_value, machine_failed};
use crate::keywords::Keywords;
use crate::waiting::compute;

/// A result, and the bits that come with it. If the result is an aborted report, there are none.
type WithBits<'py> = PyResult<(Document, Bound<'py, PyBytes>)>;

#[pyfunction]
pub fn distill(py: Python<'_>, alice: Data, bob: Data, mut keywords: Keywords) -> WithBits<'_> {
    let (report, key) = compute(py, move || {
        qdistill::command::spare_address_space();
        let (inputs, options) = describe_experiment(&mut keywords, [alice, bob])?;
        let destination =
            Destination { folder: keywords.take("out")?, transcript: keywords.take("transcript")? };
        keywords.finish()?;
        options.review(&inputs).map_err(bad_value)?;
        match distill_to(inputs, &options, &destination, &mut Quiet) {
            Ok(distilled) => Ok((Document::of(&distilled.report)?, Some(distilled.key))),
            Err(Error::NoKey(report)) => Ok((Document::of(&report)?, None)),
            Err(error @ Error::Input(_)) => Err(bad_value(error)),
            Err(error) => Err(machine_failed(error)),
        }
    })?;
    Ok((report, PyBytes::new(py, key.as_ref().map_or(&[], |key| key.expose()))))
}

#[pyfunction]
pub fn reconcile(
    py: Python<'_>,
    alice: Packed,
    bob: Packed,
    reconciler: String,
    error_rate: Option<f64>,
) -> WithBits<'_> {
    let (document, bits) = compute(py, move || {
        let method: Reconciler = reconciler.parse().map_err(bad_value)?;
        let [alice, bob] = [alice.unpack()?, bob.unpack()?].map(SecretBits::from);
        match qdistill::reconcile(alice.expose(), bob.expose(), method, error_rate) {
            Ok(done) => {
                let counts = serde_json::json!({
                    "reconciler": reconciler,
                    "corrected_errors": done.corrected_errors,
                    "leak_bits": done.leak_bits,
                    "efficiency": done.efficiency,
                    "round_trips": done.round_trips,
                });
                Ok((Document::of(&counts)?, done.bits))
            }
            Err(Error::NoKey(report)) => Ok((Document::of(&report)?, SecretBits::default())),
            Err(error @ Error::Input(_)) => Err(bad_value(error)),
            Err(error) => Err(PyRuntimeError::new_err(error.to_string())),
        }
    })?;
    Ok((document, PyBytes::new(py, &bits.to_packed())))
}

#[pyfunction]
pub fn hash(
    py: Python<'_>,
    bits: Packed,
    seed: Packed,
    keywords: Keywords,
) -> PyResult<Bound<'_, PyBytes>> {
    let output = compute(py, move || {
        let hasher = hasher(keywords)?;
        let [bits, seed] = [bits.unpack()?, seed.unpack()?].map(SecretBits::from);
        Ok(hasher.hash(bits.expose(), seed.expose()).map_err(bad_value)?.to_packed())
    })?;
    Ok(PyBytes::new(py, &output))
}

#[pyfunction]
pub fn seed_bits(py: Python<'_>, keywords: Keywords) -> PyResult<usize> {
    compute(py, move || Ok(hasher(keywords)?.seed_bits()))
}

fn hasher(mut keywords: Keywords) -> PyResult<Hasher> {
    let parts = TrevisanParts {
        weak_design: keywords.parse("weak_design")?,
        one_bit_extractor: keywords.parse("one_bit_extractor")?,
        one_bit_seed_bits: keywords.take("one_bit_seed_bits")?,
    };
    let family = parts.apply(keywords.parse("family")?.unwrap_or_default()).map_err(bad_value)?;
    let input_bits = keywords.take("input_bits")?.unwrap_or(0);
    let output_bits = keywords.take("output_bits")?.unwrap_or(0);
    let has_short_seed = keywords.switch("short_seed")?;
    keywords.finish()?;
    Hasher::new(family, input_bits, output_bits, has_short_seed).map_err(bad_value)
}
