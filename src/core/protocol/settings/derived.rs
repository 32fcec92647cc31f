//! The settings that an experimenter reads off the table, and those of the rules that follow from them.

use super::{SettingsError, Source};
use crate::length::whole::{Devices, Share};

/// The names of Alice's chance of basis X, and of Bob's.
pub(super) const X_PROBABILITIES: [&str; 2] = ["alice_x_probability", "bob_x_probability"];

/// The whole width of the widest coincidence window, in seconds.
const WIDEST_WINDOW: f64 = 2e-6;

/// Decimals that are meant to be equal differ by less than this, as 1 - 0.9 and 0.1 do.
const ROUNDING: f64 = 1e-15;

/// Returns the setting `x_share` for sides with these `chances` of basis X. A share that `devices`
/// declare is kept, if it covers the one that follows.
pub(super) fn x_share(
    chances: [Option<Share>; 2],
    devices: Devices,
    source: &Source,
) -> Result<Option<Share>, SettingsError> {
    if chances == [None; 2] {
        return Ok(devices.share);
    }
    // A splitter that is out of range is refused with the other flaws.
    let bobs = devices.passive.map(|passive| passive.splitter.clamp(1e-6, 0.5));
    let bobs = bobs.map(|splitter| if splitter.is_nan() { 0.5 } else { splitter });
    let alices = bobs.filter(|_| devices.receivers(source.is_laser()) == 2);
    let alices = true_chance(0, chances[0], alices)?;
    let bobs = true_chance(1, chances[1], bobs)?;
    let ends = Share::of_ranges(alices, bobs).ok_or(SettingsError::OneBasisOnly)?.ends();
    let follows = Share::new(&ends.map(without_rounding_error))?;
    let Some(declared) = devices.share else { return Ok(Some(follows)) };
    let [low, high] = declared.ends();
    if low <= ends[0] + ROUNDING && ends[1] - ROUNDING <= high {
        Ok(Some(declared))
    } else {
        Err(SettingsError::ShareConflict { declared, follows })
    }
}

/// Returns the range of the chance that one side's click or pulse is of basis X. The side has a
/// passive receiver if it has a `splitter`, the least share of the light that an arm gets.
fn true_chance(
    side: usize,
    stated: Option<Share>,
    splitter: Option<f64>,
) -> Result<[f64; 2], SettingsError> {
    let name = X_PROBABILITIES[side];
    let (stated, splitter) = match (stated, splitter) {
        (None, None) => return Err(SettingsError::OneXProbability(name)),
        (None, Some(splitter)) => return Ok([splitter, 1.0 - splitter]),
        (Some(stated), None) => return Ok(stated.ends()),
        (Some(stated), Some(splitter)) => (stated, splitter),
    };
    let [low, high] = stated.ends();
    // An operator who vouches for less than the stated ratio gives its weaker arm doubts that ratio
    // by so much. The doubt is taken to hold in both directions.
    let doubt = low.min(1.0 - high) - splitter;
    if doubt < -ROUNDING {
        return Err(SettingsError::SplitterConflict { name, stated, splitter });
    }
    let doubt = if doubt > ROUNDING { doubt } else { 0.0 };
    // Dark counts ignore the splitter, and Eve may let nothing else through.
    Ok([(low - doubt).min(0.5), (high + doubt).max(0.5)])
}

/// Returns the chance of a dark count in one pulse or, with no `pulse_rate`, in one coincidence window.
pub(super) fn dark_count(per_second: f64, pulse_rate: Option<f64>) -> Result<f64, SettingsError> {
    let chance = pulse_rate.map_or(per_second * WIDEST_WINDOW, |hertz| per_second / hertz);
    if (0.0..1.0).contains(&chance) {
        Ok(without_rounding_error(chance))
    } else {
        let limit = pulse_rate.unwrap_or(1.0 / WIDEST_WINDOW).round();
        Err(SettingsError::DarkCountRate { per_second, limit })
    }
}

/// Restores a short decimal that arithmetic has missed by its last digits, so that the value equals
/// that of a peer who has typed it.
fn without_rounding_error(value: f64) -> f64 {
    let short = format!("{value:.9e}").parse().unwrap_or(value);
    if (short - value).abs() <= 8.0 * f64::EPSILON * value { short } else { value }
}
