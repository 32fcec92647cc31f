//! Input, in the forms that the package has brought it to.

use std::path::PathBuf;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use qdistill::bits::Bits;
use qdistill::{Input, Role};

/// Packed bits, and how many.
#[derive(FromPyObject)]
pub struct Packed(PyBackedBytes, usize);

#[derive(FromPyObject)]
pub enum Data {
    Bits(Packed),
    /// A name for messages, and what a file would hold.
    Contents(String, PyBackedBytes),
    File(PathBuf),
}

impl Packed {
    pub fn unpack(&self) -> PyResult<Bits> {
        Bits::from_packed(&self.0, self.1).map_err(|error| PyValueError::new_err(error.to_string()))
    }
}

impl Data {
    pub fn into_input(self) -> PyResult<Input> {
        Ok(match self {
            Self::Bits(packed) => Input::bits(packed.unpack()?),
            Self::Contents(name, bytes) => Input::contents(name, bytes),
            Self::File(path) => Input::file(path),
        })
    }
}

pub fn role_named(name: &str) -> PyResult<Role> {
    match name {
        "alice" => Ok(Role::Alice),
        "bob" => Ok(Role::Bob),
        _ => Err(PyValueError::new_err("a side is \"alice\" or \"bob\"")),
    }
}
