//! A plan's settings, as a user would write them for the daemons and for `qdistill distill`.

use super::scenario::{ExpectedBlock, Scenario};
use qdistill_core::protocol::{Settings, Source};
use qdistill_core::wording::SettingName;

/// Returns lines of TOML. What the devices must do, and the flags of `distill`, are comments.
pub(super) fn as_toml(scenario: &Scenario, block: &ExpectedBlock) -> String {
    let optics = &block.optics;
    let settings = &scenario.settings;
    let mut lines = vec![
        "# For [[link]] in qdistill.toml on both nodes, in place of the same keys:".into(),
        format!("source = {:?}", optics.source.name()),
    ];
    let mut flags = format!("--source {}", optics.source.name());
    if let Source::Decoy(laser) = &optics.source {
        for (name, list) in
            [("intensities", laser.means()), ("probabilities", laser.probabilities())]
        {
            lines.push(format!("{name} = {list:?}"));
            let values: Vec<String> = list.iter().map(f64::to_string).collect();
            flags += &format!(" --{name} {}", values.join(","));
        }
    }
    lines.push(format!("estimate = {:?}", settings.estimate.name()));
    if settings.is_whole() {
        let whole = scenario.whole_settings(optics);
        lines.extend(whole.declared().iter().map(|(name, value)| format!("{name} = {value}")));
        lines.extend(whole.b_step.then(|| "b_step = true".into()));
        flags += &flags_of_devices(&whole);
    } else if scenario.is_sifted {
        flags += &format!(" --test-bits {}", block.test_bits);
    }
    let Settings { eps_sec, eps_cor, .. } = settings;
    let reconciler = settings.reconciler.name();
    lines.extend([
        format!("reconciler = {reconciler:?}"),
        format!("eps_sec = {eps_sec:e}"),
        format!("eps_cor = {eps_cor:e}"),
        format!("block_bits = {}", block.bits),
    ]);
    if !scenario.is_sifted {
        let is_passive = settings.devices.passive.is_some();
        let who = if is_passive { "Alice chooses" } else { "Both devices choose" };
        let basis = optics.key_basis.name();
        lines.push(format!("# {who} basis {basis} with probability {}.", optics.key_basis_share));
    }
    lines.push(format!(
        "# For distill: {flags} --eps-sec {eps_sec:e} --eps-cor {eps_cor:e} --reconciler {reconciler}\n"
    ));
    lines.join("\n")
}

/// Returns the flags that declare the estimate and the devices, each after a space.
fn flags_of_devices(settings: &Settings) -> String {
    let mut flags = format!(" --estimate {}", settings.estimate.name());
    for (name, toml_value) in settings.declared() {
        let value = toml_value.replace(['[', ']', ' '], "");
        flags += &format!(" {} {value}", SettingName(name).flag());
    }
    flags + if settings.b_step { " --b-step" } else { "" }
}
