//! `qdistill._native`: the library's calls, on plain bytes, numbers and text. The package around it knows NumPy.

mod analysis;
mod clients;
mod data;
mod document;
mod errors;
mod keys;
mod keywords;
mod laboratory;
mod reading;
mod setup;
mod waiting;

use mimalloc::MiMalloc;
use pyo3::prelude::*;
use zeroizing_alloc::ZeroAlloc;

/// Like the command's allocator, this one wipes what this module frees. Python's objects do not pass through it.
#[global_allocator]
static ALLOCATOR: ZeroAlloc<MiMalloc> = ZeroAlloc(MiMalloc);

#[pymodule]
mod _native {
    use std::ffi::OsString;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::analysis::analyze;
    #[pymodule_export]
    use crate::clients::{Application, Batch, Device, Refusal};
    #[pymodule_export]
    use crate::keys::{distill, hash, reconcile, seed_bits};
    #[pymodule_export]
    use crate::laboratory::{coincide, key_length, plan, simulate};
    #[pymodule_export]
    use crate::reading::read;
    #[pymodule_export]
    use crate::setup::setup;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
    #[pymodule_export]
    const SHORT_SEED_WARNING: &str = qdistill_local::amplify::SHORT_SEED_WARNING;

    /// Runs the `qdistill` command that the package installs. No other call goes through it.
    #[pyfunction]
    fn main(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
        py.detach(|| qdistill::command::exit_code(&arguments))
    }
}
