//! Synchronising on Alice's own pulses, on a model of the link that shares no code with the simulator.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::events::{Basis, Event, Packer};

const HERTZ: f64 = 5e7;
const PULSES: u64 = 1_500_000;
const FIRST_INDEX: u64 = 777;

/// Alice's pulses, and Bob's tags, each with the index of its pulse.
fn link(is_lit: impl Fn(u64) -> bool, jump: impl Fn(u64) -> f64) -> (Events, Vec<(TimeTag, u64)>) {
    let mut rng = ChaCha8Rng::seed_from_u64(5);
    let mut pulses = Packer::new();
    let mut tags = Vec::new();
    for index in FIRST_INDEX..PULSES {
        let pulse = Event::new(rng.random(), Basis::BOTH[usize::from(rng.random_bool(0.4))], 0);
        pulses.push(index, pulse).unwrap();
        if rng.random_bool(0.05) && is_lit(index) {
            let basis = rng.random_range(0..2);
            let is_right = rng.random_bool(if basis == pulse.basis() as i16 { 0.97 } else { 0.5 });
            let channel = 1 + 2 * basis + i16::from(pulse.bit() == is_right);
            let time = (index as f64 + jump(index)) * 20_000.3 + rng.random_range(0.0..400.0);
            tags.push((TimeTag { time: time as i64 + 123_456_789, channel }, index));
        }
    }
    (pulses.finish(false, None).unwrap(), tags)
}

fn numbered(
    pulses: &Events,
    tags: &[(TimeTag, u64)],
) -> Result<(Vec<u64>, PulseClocks), TimingError> {
    let tags: Vec<TimeTag> = tags.iter().map(|tag| tag.0).collect();
    let source = Pulsed::new(HERTZ, None, None).unwrap();
    let mut gated = receiver(MAP, &[], 1.0).gate(listed(&tags), &source, &*Seeded::shared(1))?;
    gated.number(&mut SentPulses::of(pulses, USUAL_SYNC_EVERY), None)?;
    Ok((gated.indices().collect(), gated.clocks()))
}

#[test]
fn each_kept_detection_has_its_true_pulse_through_a_late_start_a_fade_and_a_slip() {
    let is_lit = |index| index > 90_000 && !(500_000..700_000).contains(&index);
    // The clock slips by a fraction of a period in the fade, and later by whole periods in full light.
    let jump = |index| {
        f64::from(u8::from(index > 600_000)) * 37.4 + f64::from(u8::from(index > 1_100_000)) * 5.0
    };
    let (pulses, tags) = link(is_lit, jump);
    let (kept, clocks) = numbered(&pulses, &tags).unwrap();
    assert!(kept.iter().all(|index| tags.binary_search_by_key(index, |tag| tag.1).is_ok()));
    assert!(
        kept.is_sorted_by(|a, b| a < b) && kept.iter().all(|index| index % USUAL_SYNC_EVERY != 0)
    );
    assert_eq!(clocks.locks, 3);
    // Each search takes 4,096 detections, and each slip two checks of 2,048.
    assert!(
        kept.len() > (tags.len() - 3 * 4096 - 4 * 2048) * 31 / 32 - 500,
        "{} of {}",
        kept.len(),
        tags.len()
    );
    assert!(kept.last() > Some(&(PULSES - 200)) && clocks.locked_seconds < 0.87 * clocks.seconds);
}

#[test]
fn which_detections_are_kept_does_not_depend_on_any_kept_bit_or_basis() {
    let (pulses, mut tags) =
        link(|index| index > 200_000, |index| f64::from(u8::from(index > 900_000)) * 3.0);
    let (kept, _) = numbered(&pulses, &tags).unwrap();
    assert!(kept.len() > 40_000);
    let mut rng = ChaCha8Rng::seed_from_u64(6);
    let mut others = Packer::new();
    for (index, pulse) in pulses.iter() {
        let other = Event::from_code(rng.random::<u8>() & 0b1100);
        others.push(index, if index % USUAL_SYNC_EVERY == 0 { pulse } else { other }).unwrap();
    }
    for (tag, _) in tags.iter_mut().filter(|tag| kept.binary_search(&tag.1).is_ok()) {
        tag.channel = rng.random_range(1..=4);
    }
    assert_eq!(numbered(&others.finish(false, None).unwrap(), &tags).unwrap().0, kept);
}

#[test]
fn the_pulses_of_another_run_or_too_few_detections_are_refused_with_what_was_tried() {
    let (pulses, tags) = link(|index| index < 300_000, |_| 0.0);
    let mut rng = ChaCha8Rng::seed_from_u64(7);
    let mut others = Packer::new();
    (0..300_000).for_each(|index| {
        others.push(index, Event::from_code(rng.random::<u8>() & 0b1100)).unwrap()
    });
    let refusal = numbered(&others.finish(false, None).unwrap(), &tags).unwrap_err().to_string();
    assert!(refusal.contains("match Alice's pulses under none of"), "{refusal}");
    assert!(numbered(&pulses, &tags[..4000]).unwrap_err().to_string().contains("has used up all"));
}
