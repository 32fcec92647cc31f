//! Tells the user why a block that is estimated after error correction gave no key. Nothing here decides a length.

use super::{Whole, compared_by_basis};
use crate::events::Basis;
use crate::length::binary_entropy;
use crate::length::whole::{Counts, Devices};
use crate::protocol::counts::{BlockCounts, Compared};
use crate::protocol::{Abort, Reason, Role, Settings, Slip};
use crate::wording::SettingName;

/// A block this many times as long has next to no finite-size cost.
const LONGER: u64 = 1 << 13;

/// `probe` is Bob's last one, if he gave up. Otherwise the errors are P5's, or none is known yet.
pub(super) fn explain(scheme: &Whole, block: &BlockCounts, probe: Option<[Compared; 2]>) -> Abort {
    let settings = &scheme.settings;
    let mut counts = scheme.expected_counts(block);
    let [z, x] = probe.unwrap_or(compared_by_basis(&counts));
    let errors = z.errors + x.errors;
    let bits = z.bits + x.bits;
    let rate = block.error_rate.unwrap_or(0.0);
    let seen = match (probe, counts.dropped_pairs) {
        (_, Some(dropped)) if rate < 0.6 => format!(
            "{dropped} of {} pairs differ, as they do at {:.2}% errors",
            counts.all_bits() / 2,
            100.0 * rate
        ),
        (Some(_), _) => format!("{errors} of {bits} compared bits differ ({:.2}%)", 100.0 * rate),
        (None, _) => format!("{errors} of {bits} bits differ ({:.2}%)", 100.0 * rate),
    };
    if counts.dropped_pairs.is_some() {
        counts = Counts::expected_pairs(counts.all_bits(), rate);
    } else if probe.is_some() {
        counts = counts.with_errors(rate);
    }

    let receivers =
        counts.memory.into_iter().flat_map(|receivers| Role::BOTH.into_iter().zip(receivers));
    let mut receivers = receivers.filter_map(|(role, receiver)| Some((role, receiver?)));
    if counts.all_bits() < 1000
        && let Some((role, receiver)) =
            receivers.find(|(_, receiver)| 2 * receiver.isolated < receiver.clicks)
    {
        return Reason::TooShort.because(format!(
            "{} sifted bits are too few for a key, and only {} of {}'s {} clicks are isolated. Either the click \
             rate times dead_time_ns is too high (keep it below 0.1), a channel rings, or Eve is probing the detectors.",
            block.sifted_bits, receiver.isolated, role.title(), receiver.clicks
        ));
    }

    // A few bits, or a few unlucky ones, say nothing about what a longer block would give.
    let is_qubit = !settings.source.is_laser();
    let is_telling = counts.all_bits() >= 1000 && (!is_qubit || settings.devices.is_flawed());
    if gives_key_in_the_end(settings, counts) || !(is_telling || errors >= 16) {
        let when = block.error_rate.map_or(String::new(), |_| format!(" when {seen}"));
        let gaps = if scheme.kind.has_events() {
            ""
        } else {
            " In a daemon, a gap in the batch numbers ends a block."
        };
        let sifted = block.sifted_bits;
        let or = if settings.b_step && rate < 0.09 { ", or no B step" } else { "" };
        return Reason::TooShort.because(format!(
            "{sifted} sifted bits are too few for a key{when}. Use a longer block{or}.{gaps}"
        ));
    }
    if counts.has_bases && counts.bits.contains(&[0; 3]) {
        return Reason::TooShort
            .because("All sifted bits are of one basis. A key needs many in both.");
    }
    let perfect = Devices { share: settings.devices.share, ..Devices::default() };
    let without_memory = Counts { memory: None, ..counts };
    if gives_key_in_the_end(&Settings { devices: perfect, ..settings.clone() }, without_memory) {
        if counts.memory.is_some() {
            let [alices, bobs] = counts.cross_clicks;
            return Reason::ErrorRate.because(format!(
                "Ideal detectors would give a key, but the charge for their memory leaves none. There are {alices} \
                 cross clicks at Alice and {bobs} at Bob, against {} sifted bits. Either the click rate times \
                 dead_time_ns is too high (keep it below 0.1), a channel rings, detector_mismatch or afterpulse is \
                 too large, or Eve is probing the detectors.",
                block.sifted_bits
            ));
        }
        let flaws: Vec<_> = settings.devices.flaws().map(|flaw| flaw.name()).collect();
        let when = block.error_rate.map_or(String::new(), |_| format!(" when {seen}"));
        return Reason::ErrorRate.because(format!(
            "Ideal devices would give a key, but what is declared as {} leaves none{when}.",
            flaws.join(" and ")
        ));
    }
    if !is_qubit && rate < 0.1 {
        let when = block.error_rate.map_or(String::new(), |_| format!(", when {seen}"));
        return Reason::ErrorRate.because(format!(
            "The decoy counts leave too few single photons, or too many errors among them{when}. Eve \
             may be splitting photon numbers, or the intensities and probabilities are not those of the source."
        ));
    }
    Reason::ErrorRate.because(format!(
        "The error rate is too high: {seen}. {}",
        cause(settings, scheme.kind.has_events(), rate, [z, x])
    ))
}

/// Whether a far longer block would give a key, at Cascade's or LDPC's usual cost.
fn gives_key_in_the_end(settings: &Settings, counts: Counts) -> bool {
    let counts = counts.times(LONGER);
    let (bits, errors) = counts.hashed();
    let efficiency = if counts.located { 1.05 } else { 1.08 };
    let leak = efficiency * bits as f64 * binary_entropy(errors as f64 / bits.max(1) as f64);
    let length = settings.rule().and_then(|rule| rule.length(&counts));
    length.is_ok_and(|length| length.secret_bits(leak as u64) > 0)
}

fn cause(settings: &Settings, has_events: bool, rate: f64, seen: [Compared; 2]) -> String {
    let rates =
        seen.map(|Compared { errors, bits }| (bits >= 16).then(|| errors as f64 / bits as f64));
    for (basis, other) in [(0, 1), (1, 0)] {
        let name = Basis::BOTH[basis].name();
        match (rates[basis], rates[other]) {
            (Some(0.85..), Some(..0.15)) => {
                return format!(
                    "Bob's bits look inverted in basis {name} alone: try {} {name} (invert_basis in a daemon's configuration).",
                    SettingName("invert_basis")
                );
            }
            (Some(0.4..0.6), Some(..0.15)) => {
                return format!(
                    "The two sides look unrelated in basis {name} alone: check its alignment. Or Eve measures the other basis."
                );
            }
            _ => {}
        }
    }
    let could_pair =
        !settings.b_step && !settings.source.is_laser() && !settings.devices.is_flawed();
    if let Some(slip) = Slip::of(rate, settings) {
        return slip.to_string();
    }
    let b_step = SettingName("b_step");
    match rate {
        0.09..0.14 if could_pair && has_events && settings.devices.share.is_none() => format!(
            "No key is left above about 11%, but one B step with Cascade reaches about 13.5%. \
             With events it needs x_share: set that, and for distill add {b_step}."
        ),
        0.09..0.14 if could_pair => format!(
            "No key is left above about 11%, but one B step with Cascade reaches about 13.5%: try \
             {b_step}. A daemon takes it for the next block, where its settings allow."
        ),
        _ if settings.b_step => {
            "Even with a B step no key is left above about 13.5%: the channel is too noisy, or Eve is listening.".into()
        }
        _ => "No key is left above about 11%: the channel is too noisy, or Eve is listening.".into(),
    }
}
