//! The library's errors as Python's exceptions.
//!
//! A message is worded when it is formatted, so these are called on the thread that did the work.

use std::fmt::Display;

use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;

pyo3::import_exception!(qdistill._errors, KeywordError);

/// Makes the exception for data or a keyword that is wrong.
pub fn bad_value(error: impl Display) -> PyErr {
    PyValueError::new_err(message(error))
}

/// Makes the exception for a failure of the machine, such as a full disk.
pub fn machine_failed(error: impl Display) -> PyErr {
    PyOSError::new_err(message(error))
}

/// Words an error, and keeps it short however much of the caller's text it quotes.
pub fn message(error: impl Display) -> String {
    qdistill_site::brief(&error.to_string())
}
