//! The calls that align, predict and simulate a link.

use std::path::PathBuf;

use pyo3::prelude::*;
use qdistill::simulate::{Encoding, EntangledPairs, Laser, Link, PulseClock, Recording, Taggers};

use crate::data::{Data, describe_both};
use crate::document::Document;
use crate::errors::{bad_value, machine_failed};
use crate::keywords::{Fault, Keywords, read_fields};
use crate::waiting::compute;

/// Returns the coincidences and their plot or, with no lock, an aborted report and no plot.
#[pyfunction]
pub fn coincide(
    py: Python<'_>,
    alice: Data,
    bob: Data,
    mut keywords: Keywords,
) -> PyResult<(Document, String)> {
    use qdistill::coincide::{Error, Request};

    compute(py, move || {
        let [alice, bob] = describe_both(&mut keywords, [alice, bob])?;
        let mut request = Request::default();
        read_fields!(keywords, request: window_ns, offset_ns, drift_ppm);
        keywords.finish()?;
        match qdistill::coincide(alice, bob, &request) {
            Ok(found) => Ok((Document::of(&found)?, found.plot())),
            Err(Error::NoLock(cause)) => {
                Ok((Document::of(&Error::no_lock_report(&cause))?, String::new()))
            }
            Err(error) => Err(bad_value(error)),
        }
    })
}

#[pyfunction]
pub fn key_length(py: Python<'_>, mut keywords: Keywords) -> PyResult<Document> {
    compute(py, move || {
        keywords.exclude("errors", "key_errors")?;
        keywords.exclude("corrected_errors", "key_errors")?;
        keywords.exclude("corrected_errors", "errors")?;
        let mut request = qdistill::key_length::Request::default();
        read_fields!(
            keywords, request: key_bits, test_bits, test_errors, leak_bits, delta, key_detections,
            key_errors, test_detections, x_bits, x_errors, cross_clicks, dropped_pairs, min_entropy,
            safety_bits, storage_r, sacrificed_bits, phase_error_rate,
        );
        if let Some(errors) = keywords.take("errors")?.or(keywords.take("corrected_errors")?) {
            request.key_errors = errors;
        }
        request.bound = keywords.parse("bound")?;
        let options = keywords.options()?;
        keywords.finish()?;
        Document::of(&qdistill::key_length(&request, &options).map_err(bad_value)?)
    })
}

/// Returns the plan, and its plot if the keyword `against` is given.
#[pyfunction]
pub fn plan(py: Python<'_>, mut keywords: Keywords) -> PyResult<(Document, String)> {
    compute(py, move || {
        keywords.exclude("pulses", "block_bits")?;
        let mut request = qdistill::plan::Request::default();
        read_fields!(
            keywords, request: distance, attenuation, loss, detector_efficiency, dark_count,
            misalignment, pulse_rate, block_bits, pulses, key_basis_share, intensity_count,
        );
        request.sifted = keywords.switch("sifted")?;
        let against = keywords.parse("against")?;
        let options = keywords.options()?;
        keywords.finish()?;
        let plan = qdistill::plan(&request, &options).map_err(bad_value)?;
        let plot = against.map(|against| plan.plot(against)).transpose().map_err(bad_value)?;
        Ok((Document::of(&plan)?, plot.unwrap_or_default()))
    })
}

/// Writes the files into `folder`. Returns their summary, and the keywords of `distill` for them.
#[pyfunction]
pub fn simulate(
    py: Python<'_>,
    folder: PathBuf,
    mut keywords: Keywords,
) -> PyResult<(Document, Document)> {
    compute(py, move || {
        let has_events = keywords.switch("events")?;
        let has_tags = keywords.switch("tags")?;
        let encoding = encoding(&mut keywords, has_events, has_tags)?;
        let recording = recording(&mut keywords, has_events, has_tags)?;
        let mut request = qdistill::simulate::Request::new(recording);
        request.eve = keywords.parse("eve")?;
        read_fields!(keywords, request: eve_share, seed);
        keywords.finish()?;
        let written = qdistill::simulate::write(&request, &folder, encoding).map_err(|error| {
            if error.is_of_machine() { machine_failed(error) } else { bad_value(error) }
        })?;
        let options = written.summary.distill_with.as_ref().map(|declared| declared.keywords());
        Ok((Document::of(&written)?, Document::of(&options.unwrap_or_default())?))
    })
}

fn encoding(keywords: &mut Keywords, has_events: bool, has_tags: bool) -> Result<Encoding, Fault> {
    let is_packed = keywords.switch("packed")?;
    let is_qcrypto = keywords.switch("qcrypto")?;
    if is_packed && has_tags {
        Err(Fault::Conflict("packed", "tags"))
    } else if is_packed && !has_events {
        Err(Fault::Requires { given: "packed".into(), missing: "events" })
    } else if is_qcrypto && !has_tags {
        Err(Fault::Requires { given: "qcrypto".into(), missing: "tags" })
    } else {
        Ok(if is_packed || is_qcrypto { Encoding::Binary } else { Encoding::Tables })
    }
}

fn recording(keywords: &mut Keywords, has_events: bool, has_tags: bool) -> PyResult<Recording> {
    keywords.exclude("bits", "pulses")?;
    keywords.exclude("qber", "misalignment")?;
    let bits = keywords.take("bits")?;
    let qber = keywords.take("qber")?;
    let mut link = keywords.only_with("events", has_events, link)?;
    link.bits = bits;
    link.misalignment = qber.unwrap_or(link.misalignment);
    let mut pairs = EntangledPairs::default();
    let mut clock = PulseClock::default();
    let mut taggers = Taggers::default();
    keywords.only_with("tags", has_tags, |keywords| {
        read_fields!(keywords, pairs: seconds, pair_rate, single_rate);
        read_fields!(keywords, clock: pulse_rate, sync_pulses, sync_divider);
        read_fields!(
            keywords, taggers: jitter_ns, dead_time_ns, offset_ns, drift_ppm, ramp, alice_delays_ns,
            bob_delays_ns,
        );
        Ok(())
    })?;
    pairs.qber = qber.unwrap_or(pairs.qber);
    match (has_events, has_tags) {
        (false, false) => {
            let (bits, qber) = bits.zip(qber).ok_or(Fault::NothingToSimulate)?;
            Ok(Recording::SiftedBits { bits, qber })
        }
        (true, false) => Ok(Recording::Events(link)),
        (true, true) => Ok(Recording::PulsedTags(link, clock, taggers)),
        (false, true) if bits.is_some() => {
            Err(bad_value(qdistill::simulate::Error::NotForEntangledPairs))
        }
        (false, true) => Ok(Recording::EntangledTags(pairs, taggers)),
    }
}

fn link(keywords: &mut Keywords) -> PyResult<Link> {
    let mut link = Link::default();
    let source: Option<String> = keywords.parse("source")?;
    let intensities: Vec<f64> = keywords.take("intensities")?.unwrap_or_default();
    let probabilities: Vec<f64> = keywords.take("probabilities")?.unwrap_or_default();
    link.laser =
        Laser::of_settings(source.as_deref(), &intensities, &probabilities).map_err(bad_value)?;
    link.key_basis = keywords.parse("key_basis")?.unwrap_or(link.key_basis);
    read_fields!(
        keywords, link: pulses, key_basis_share, distance, attenuation, detector_efficiency,
        dark_count, misalignment, drift, drift_period, burst_chance, burst_pulses, burst_error,
        intensity_error, bit_bias, detector_mismatch, passive_splitter,
    );
    Ok(link)
}
