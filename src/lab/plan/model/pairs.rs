//! The means of a continuous source of entangled pairs, whose pairs come independently of each other.

use std::f64::consts::SQRT_2;

use libm::{exp, expm1};

use super::memory::Receiver;
use super::{Means, Tagging, by_basis, within};
use qdistill_sim::Optics;

/// Returns the means for each emitted pair. `efficiencies` are each side's chance to detect its photon.
pub(super) fn means(
    optics: &Optics,
    efficiencies: [f64; 2],
    brightness: f64,
    tagging: Tagging,
) -> Means {
    let Tagging { dead_time, spread, window, .. } = tagging;
    let guard = tagging.guard();
    let splitters = optics.x_chances().map(by_basis);
    let receivers = [0, 1].map(|side| {
        let light = splitters[side].map(|share| brightness * efficiencies[side] * share / 2.0);
        Receiver::new(light, None, tagging)
    });
    // These are the arrivals a second at one detector whose partner the other side does not see.
    let alone = |side: usize, arm: usize| {
        receivers[side].light[arm] * (1.0 - efficiencies[1 - side])
            + receivers[side].background[arm]
    };
    let pair_rate = brightness * efficiencies[0] * efficiencies[1];
    let deviation = SQRT_2 * tagging.jitter;

    let mut means = Means::default();
    for (arms, is_error) in
        [[0, 0], [0, 1], [1, 0], [1, 1]].into_iter().flat_map(|arms| [(arms, false), (arms, true)])
    {
        let is_sifted = arms[0] == arms[1];
        let wrong = if is_sifted { optics.misalignment } else { 0.5 };
        // Two of the 16 pairs of detectors are of this kind, and the rates here are those of one.
        let shares = [0, 1].map(|side| splitters[side][arms[side]] / 2.0);
        let true_rate =
            2.0 * pair_rate * shares[0] * shares[1] * if is_error { wrong } else { 1.0 - wrong };
        let accidental_rate = alone(0, arms[0]) * alone(1, arms[1]) * 2.0 * window;
        let isolations = [0, 1].map(|side| receivers[side].isolation(arms[side]));
        // Another pair that both sides see spoils the coincidence only once, and not once on each side.
        let at_other_detectors = pair_rate * (1.0 - shares[0] - shares[1]) + true_rate;
        let overlap = pair_rate * (guard + spread) + at_other_detectors * dead_time;
        let kept = 2.0 * together(isolations, overlap) / brightness;
        let coincidences = kept * (true_rate * within(window, deviation) + accidental_rate);
        means.detections += coincidences;
        means.accidentals += kept * accidental_rate;
        if !is_sifted {
            continue;
        }
        let arm = arms[0];
        means.bits[arm][0] += coincidences;
        means.errors[arm][0] += if is_error { coincidences } else { 0.0 };

        let corridor = 2.0 * window;
        let in_corridor = true_rate * within(corridor, deviation) + 2.0 * accidental_rate;
        for side in 0..2 {
            // These pairs reach this side's other arm, and the other side's detector.
            let askew_rate = pair_rate * splitters[side][1 - arm] * shares[1 - side];
            // The other side's click stays isolated if it does not see the crossing photon's partner,
            // or if that partner meets its dead detector.
            let crossing = 2.0 * alone(side, 1 - arm) * (guard + spread) + askew_rate * dead_time;
            // Such a pair may also give both the crossing photon and the click in the corridor.
            let beside_pair = alone(side, arm) * askew_rate * (corridor + corridor.min(spread));
            let rate = in_corridor * -expm1(-crossing) + beside_pair;
            let quiet =
                together([receivers[side].rested(), isolations[1 - side]], pair_rate * dead_time);
            means.cross_clicks[side] += 2.0 * rate * quiet / brightness;
        }
    }
    for (side, receiver) in receivers.iter().enumerate() {
        let isolated = |arm| 2.0 * receiver.arrival_rate(arm) * receiver.isolation(arm);
        means.clicks[side] = receiver.click_rate() / brightness;
        means.isolated[side] = (isolated(0) + isolated(1)) / brightness;
    }
    means
}

/// Returns the chance that both sides are quiet, if each is with one of these `chances`, and
/// `overlap` is the mean number of pairs that would disturb both.
fn together(chances: [f64; 2], overlap: f64) -> f64 {
    exp(libm::log(chances[0] * chances[1]) + overlap).min(chances[0]).min(chances[1])
}
