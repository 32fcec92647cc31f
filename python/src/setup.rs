//! The keyword `setup`: a setup file gives a call the keywords that it gives the command as flags.

use std::ffi::OsString;
use std::path::PathBuf;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::errors::bad_value;
use crate::keywords::Keywords;

/// Each keyword with its values, of which a switch has none, and a sentence that names the unused keys.
type Found = (Vec<(String, Vec<OsString>)>, Option<String>);

/// Returns what the file gives a call of `command` that has these `keywords` of its own.
#[pyfunction]
pub fn setup(command: &str, path: PathBuf, keywords: Keywords) -> PyResult<Found> {
    let applied = qdistill::command::apply_setup(command, &path, &keywords.into_texts())
        .ok_or_else(|| PyValueError::new_err("this call reads no setup file"))?
        .map_err(bad_value)?;
    Ok((applied.flags, applied.note))
}
