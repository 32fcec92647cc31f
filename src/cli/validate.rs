//! `qdistill validate`: checks a configuration, its certificates and its files' modes.

use super::daemon::ConfigArg;
use super::{Failure, Output};
use qdistill_daemon::validate::validate;

pub(super) fn run(config: &ConfigArg, output: Output) -> Result<(), Failure> {
    let findings = validate(&config.load()?);
    if !findings.errors.is_empty() {
        return Err(Failure::Usage(findings.errors.join("\n  and: ")));
    }
    output.print(&serde_json::json!({ "valid": true, "warnings": findings.warnings }), || {
        let warnings: String =
            findings.warnings.iter().map(|line| format!("warning: {line}\n")).collect();
        warnings + "The configuration is valid.\n"
    })
}
