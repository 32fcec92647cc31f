//! Comparing two sides' settings, as they are on the wire.

use crate::proto::{BlockSettings, DeviceSettings};

const UNSET: &str = "not set";

/// Names every setting in which the peer differs, with both values.
pub fn differences(own: &BlockSettings, peer: Option<&BlockSettings>) -> Vec<String> {
    let theirs = describe(peer.unwrap_or(&BlockSettings::default()));
    (describe(own).into_iter().zip(theirs))
        .filter(|(ours, theirs)| ours != theirs)
        .map(|((name, ours), (_, theirs))| {
            format!("{name} is {ours} here and {theirs} on the peer")
        })
        .collect()
}

/// The settings that are given, with their values. Stores keep these words.
pub(super) fn declared(devices: &DeviceSettings) -> Vec<(&'static str, String)> {
    of_devices(devices).into_iter().filter(|(_, value)| value != UNSET).collect()
}

fn describe(settings: &BlockSettings) -> Vec<(&'static str, String)> {
    // The peer's words are cut short and escaped, since they end up in logs.
    let quoted = |text: &str| format!("{:?}", text.chars().take(40).collect::<String>());
    let estimate = if settings.estimate.is_empty() { "sample" } else { &settings.estimate };
    let of_block = [
        ("source", quoted(&settings.source)),
        ("intensities", listed(&settings.intensities)),
        ("probabilities", listed(&settings.probabilities)),
        ("key_basis", quoted(&settings.key_basis)),
        ("family", quoted(&settings.family)),
        ("short_seed", settings.short_seed.to_string()),
        ("reconciler", quoted(&settings.reconciler)),
        ("eps_sec", format!("{:e}", settings.eps_sec)),
        ("eps_cor", format!("{:e}", settings.eps_cor)),
        ("estimate", quoted(estimate)),
        ("b_step", flag(settings.b_step)),
    ];
    let devices = of_devices(settings.devices.as_ref().unwrap_or(&DeviceSettings::default()));
    of_block.into_iter().chain(devices).collect()
}

fn of_devices(devices: &DeviceSettings) -> [(&'static str, String); 10] {
    let number = |value: f64| if value == 0.0 { UNSET.into() } else { format!("{value:?}") };
    let share = match devices.x_share[..] {
        [] => UNSET.into(),
        [low, high] if low == high => number(low),
        _ => listed(&devices.x_share),
    };
    let is_passive = devices.passive_splitter != 0.0;
    [
        ("x_share", share),
        ("intensity_tolerance", number(devices.intensity_tolerance)),
        ("vacuum_tolerance", number(devices.vacuum_tolerance)),
        ("bit_bias", number(devices.bit_bias)),
        ("detector_mismatch", number(devices.detector_mismatch)),
        ("passive_splitter", number(devices.passive_splitter)),
        ("dark_count", if is_passive { format!("{:?}", devices.dark_count) } else { UNSET.into() }),
        ("entangled", flag(devices.entangled)),
        ("afterpulse", number(devices.afterpulse)),
        (
            "late_afterpulse",
            devices.late_afterpulse.map_or(UNSET.into(), |chance| format!("{chance:?}")),
        ),
    ]
}

fn listed(list: &[f64]) -> String {
    format!("{:?}", &list[..list.len().min(4)])
}

fn flag(value: Option<bool>) -> String {
    value.map_or(UNSET.into(), |value| value.to_string())
}
