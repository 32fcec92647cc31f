//! `qdistill._native`: the library's calls, on plain bytes and text. The package around it knows NumPy.

mod clients;
mod data;
mod waiting;

use mimalloc::MiMalloc;
use pyo3::prelude::*;
use zeroizing_alloc::ZeroAlloc;

/// As the command's own, it wipes what this module frees. Python's objects do not pass through it.
#[global_allocator]
static ALLOCATOR: ZeroAlloc<MiMalloc> = ZeroAlloc(MiMalloc);

#[pymodule]
mod _native {
    use std::ffi::OsString;

    use pyo3::exceptions::{PyRuntimeError, PyValueError};
    use pyo3::prelude::*;
    use pyo3::types::PyBytes;
    use qdistill::bits::SecretBits;
    use qdistill::embedded::{self, Answer};
    use qdistill::{Error, Reconciled};

    #[pymodule_export]
    use crate::clients::{Application, Batch, Device, Refusal};
    use crate::data::{Data, Packed, role_named};
    use crate::waiting::compute;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    /// A command's exit code, its JSON, and its key or array.
    type Reply<'py> = PyResult<(u8, String, Bound<'py, PyBytes>)>;

    #[pyfunction]
    fn call(
        py: Python<'_>,
        command: String,
        flags: Vec<OsString>,
        inputs: Option<(Data, Data)>,
    ) -> Reply<'_> {
        reply(py, move || {
            let inputs = match inputs {
                Some((alice, bob)) => Some([alice.into_input()?, bob.into_input()?]),
                None => None,
            };
            Ok(embedded::call(&command, &flags, inputs))
        })
    }

    #[pyfunction]
    fn hash(py: Python<'_>, flags: Vec<OsString>, bits: Packed, seed: Packed) -> Reply<'_> {
        reply(py, move || Ok(embedded::hash(&flags, bits.unpack()?, seed.unpack()?)))
    }

    #[pyfunction]
    fn read(py: Python<'_>, flags: Vec<OsString>, data: Data, side: Option<String>) -> Reply<'_> {
        let role = side.as_deref().map(role_named).transpose()?;
        reply(py, move || Ok(embedded::read(&flags, &data.into_input()?, role)))
    }

    #[pyfunction]
    fn reconcile(
        py: Python<'_>,
        alice: Packed,
        bob: Packed,
        reconciler: String,
        error_rate: Option<f64>,
    ) -> Reply<'_> {
        let method =
            reconciler.parse().map_err(|error| PyValueError::new_err(format!("{error}")))?;
        let done = compute(py, move || {
            let [alice, bob] = [alice.unpack()?, bob.unpack()?].map(SecretBits::from);
            Ok(qdistill::reconcile(alice.expose(), bob.expose(), method, error_rate))
        })?;
        let (code, document, bits) = match done {
            Ok(Reconciled {
                bits, corrected_errors, leak_bits, efficiency, round_trips, ..
            }) => {
                let document = serde_json::json!({
                    "reconciler": reconciler, "corrected_errors": corrected_errors, "leak_bits": leak_bits,
                    "efficiency": efficiency, "round_trips": round_trips,
                });
                (0, document, bits.expose().to_packed())
            }
            Err(Error::NoKey(report)) => (3, serde_json::json!(report), Vec::new()),
            Err(Error::Input(message)) => return Err(PyValueError::new_err(message)),
            Err(error) => return Err(PyRuntimeError::new_err(error.to_string())),
        };
        Ok((code, document.to_string(), PyBytes::new(py, &bits)))
    }

    #[pyfunction]
    fn main(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
        py.detach(|| embedded::exit_code(&arguments))
    }

    fn reply(
        py: Python<'_>,
        work: impl FnOnce() -> PyResult<Answer> + Send + 'static,
    ) -> Reply<'_> {
        let Answer { code, document, data } = compute(py, work)?;
        Ok((code, document, PyBytes::new(py, data.expose())))
    }
}
