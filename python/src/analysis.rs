//! `qdistill.analyze`.

use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;
use qdistill::analyze::{Error, Request};

use crate::data::{Data, describe_experiment};
use crate::document::Document;
use crate::errors::bad_value;
use crate::keywords::{Keywords, read_fields};
use crate::waiting::compute;

/// Returns the analysis as its JSON, its tables and its page.
#[pyfunction]
pub fn analyze(
    py: Python<'_>,
    alice: Data,
    bob: Data,
    mut keywords: Keywords,
) -> PyResult<(Document, String, String)> {
    compute(py, move || {
        let mut request = Request::default();
        request.given = keywords.clone().into_texts().into_iter().collect();
        read_fields!(keywords, request: slice_seconds, html, write_setup);
        let ([alice, bob], options) = describe_experiment(&mut keywords, [alice, bob])?;
        keywords.finish()?;
        match qdistill::analyze(alice, bob, &options, &request) {
            Ok(found) => Ok((Document::of(&found)?, found.to_string(), found.html())),
            Err(Error::NoLock(cause)) => {
                let report = qdistill::coincide::Error::no_lock_report(&cause);
                Ok((Document::of(&report)?, String::new(), String::new()))
            }
            Err(error @ Error::CannotWrite { .. }) => Err(PyOSError::new_err(error.to_string())),
            Err(error) => Err(bad_value(error)),
        }
    })
}
