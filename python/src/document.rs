//! Results as Python's dictionaries, lists and numbers.

use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};
use serde::Serialize;
use serde_json::Value;

/// A result with the fields of its command's JSON. It can be made without holding the interpreter.
pub struct Document(Value);

impl Document {
    pub fn of(result: &impl Serialize) -> PyResult<Self> {
        let value = serde_json::to_value(result);
        value.map(Self).map_err(|error| PyRuntimeError::new_err(error.to_string()))
    }
}

impl<'py> IntoPyObject<'py> for Document {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        match self.0 {
            Value::Null => Ok(py.None().into_bound(py)),
            Value::Bool(truth) => truth.into_bound_py_any(py),
            Value::Number(number) => match number.as_i128() {
                Some(whole) => whole.into_bound_py_any(py),
                None => number.as_f64().into_bound_py_any(py),
            },
            Value::String(text) => text.into_bound_py_any(py),
            Value::Array(items) => Ok(PyList::new(py, items.into_iter().map(Self))?.into_any()),
            Value::Object(fields) => {
                let dictionary = PyDict::new(py);
                for (name, value) in fields {
                    dictionary.set_item(name, Self(value))?;
                }
                Ok(dictionary.into_any())
            }
        }
    }
}
