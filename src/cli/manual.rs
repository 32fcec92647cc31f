//! `qdistill completions` and `qdistill man`: help for shells and for `man`.

use std::path::Path;

use clap_complete::Shell;

use super::output::create_folder;
use super::{Cli, Failure, Output};

pub(super) fn completions(shell: Shell, output: Output) -> Result<(), Failure> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::definition(), "qdistill", &mut script);
    let script = String::from_utf8_lossy(&script);
    output.print(&serde_json::json!({ "script": script }), || script.to_string())
}

pub(super) fn pages(folder: &Path, output: Output) -> Result<(), Failure> {
    create_folder(folder)?;
    clap_mangen::generate_to(Cli::definition(), folder)
        .map_err(|error| Failure::cannot_write(folder, error))?;
    output.print(&serde_json::json!({ "folder": folder.display().to_string() }), String::new)
}
