//! From Bob's tags to Alice's pulse numbers.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::events::{Basis, Event, Packer, WarningFlags};
use crate::sim::fixtures::ideal;
use crate::sim::{Optics, Pulse, Simulation, tags};

const HERTZ: f64 = 1e8;
const PULSES: u64 = 300_000;

fn pattern() -> Pattern {
    Pattern::new(32_768).unwrap()
}

fn send(tagger: Tagger, divider: u64) -> (Vec<Pulse>, Vec<TimeTag>) {
    let mut simulation = Simulation::new(Optics { loss_db: 10.0, ..ideal() }, None, 1);
    let mut sent = Vec::new();
    let mut all = Vec::new();
    let source =
        tags::PulsedSource { pulse_rate: HERTZ, pattern: pattern(), sync_divider: divider };
    let run = source.run(&mut simulation, tagger, PULSES, 1, |pulses, tags| {
        sent.extend_from_slice(pulses);
        all.extend(tags);
        Ok::<_, ()>(())
    });
    run.map(|()| (sent, all)).unwrap()
}

fn detect(
    receiver: &Receiver,
    tags: &[TimeTag],
    hertz: f64,
) -> Result<(Events, Vec<String>), TimingError> {
    let source = Pulsed::new(hertz, pattern(), None).unwrap();
    let made = receiver.detections(listed(tags), &source, PULSES, false, &*Seeded::shared(1))?;
    Ok((made.events, made.provenance.findings.into_iter().map(|finding| finding.message).collect()))
}

fn tagger() -> Tagger {
    Tagger { dead_time: 0.0, ..taggers()[1] }
}

#[test]
fn every_detection_gets_its_true_pulse_and_none_is_of_the_pattern() {
    for (drift, divider, map) in
        [(240e-6, 0, MAP), (-240e-6, 0, MAP), (5e-6, 64, "1=Z0,2=Z1,3=X0,4=X1,5=sync")]
    {
        let (sent, tags) = send(Tagger { drift, ..tagger() }, divider);
        let (events, _) = detect(&receiver(map, &[], 1.0), &tags, HERTZ).unwrap();
        let later = &sent[pattern().first_key_pulse() as usize..];
        let detected = later.iter().filter(|pulse| pulse.clicks != [false; 2]).count();
        assert!(
            events.shape().len as f64 > 0.99 * detected as f64 && events.first() >= later[0].index
        );
        for (index, event) in events.iter() {
            let pulse = &sent[index as usize];
            assert!(
                pulse.clicks[usize::from(event.bit())] && pulse.bobs_basis == event.basis(),
                "pulse {index}"
            );
        }
        assert_eq!(events.warning_flags(), WarningFlags::FROM_TIME_TAGS);
        assert!(
            sent.iter()
                .zip(pattern().bits())
                .all(|(pulse, bit)| (pulse.bit, pulse.basis) == (bit, Basis::Z))
        );
    }
}

#[test]
fn the_pattern_is_prbs_31() {
    let bits: Vec<_> = pattern().bits().collect();
    assert_eq!(bits[..31].iter().fold(0, |word, &bit| word << 1 | u32::from(bit)), 0x2545_f491);
    assert!(bits.windows(32).all(|bits| bits[31] == bits[0] ^ bits[3]));
}

#[test]
fn a_wrong_rate_or_a_late_start_is_refused() {
    let tags = send(tagger(), 0).1;
    let receiver = receiver(MAP, &[], 1.0);
    let refusal = |tags, hertz| detect(&receiver, tags, hertz).unwrap_err().to_string();
    assert!(refusal(&tags, 1.01 * HERTZ).contains("no pulse clock"));
    assert!(refusal(&tags[tags.len() / 4..], HERTZ).contains("pattern is not at the start"));
    assert!(Pulsed::new(HERTZ, pattern(), Some(5000)).unwrap_err().to_string().contains("overlap"));
}

#[test]
fn no_pulse_is_numbered_after_the_clock_has_jumped() {
    let (sent, mut tags) = send(tagger(), 0);
    let half = tags.len() / 2;
    tags[half..].iter_mut().for_each(|tag| tag.time += 4_500);
    let (events, _) = detect(&receiver(MAP, &[], 1.0), &tags, HERTZ).unwrap();
    assert!(
        events.warning_flags().has(WarningFlags::LOST_CLOCK) && events.end() < PULSES * 51 / 100
    );
    assert!(
        events.iter().all(|(index, event)| sent[index as usize].clicks[usize::from(event.bit())])
    );
}

#[test]
fn no_place_makes_key_once_a_search_has_followed_the_pattern() {
    let (sent, mut tags) = send(tagger(), 0);
    let half = tags.len() / 2;
    tags[half..].iter_mut().for_each(|tag| tag.time += 4_500);
    let mut pulses = Packer::new();
    for pulse in &sent {
        pulses.push(pulse.index, Event::new(pulse.bit, pulse.basis, 0)).unwrap();
    }
    let source = Pulsed::new(HERTZ, pattern(), None).unwrap();
    let mut gated =
        receiver(MAP, &[], 1.0).gate(listed(&tags), &source, &*Seeded::shared(1)).unwrap();
    let is_place = |index: &u64| index.is_multiple_of(USUAL_SYNC_EVERY);
    let (places, others): (Vec<u64>, Vec<u64>) = gated.indices().partition(is_place);
    let pulses = pulses.finish(false, None).unwrap();
    gated.number(&mut SentPulses::of(&pulses, USUAL_SYNC_EVERY), None).unwrap();
    let kept: Vec<u64> = gated.indices().collect();
    assert!(places.len() > 100 && kept.starts_with(&others) && !kept.iter().any(is_place));
}

#[test]
fn a_batch_of_dark_counts_is_refused_as_a_possible_fade() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut times: Vec<i64> = (0..1000).map(|_| rng.random_range(0..SECOND / 10)).collect();
    times.sort_unstable();
    let tags: Vec<_> = times.into_iter().map(|time| TimeTag { time, channel: 1 }).collect();
    let refusal = detect(&receiver(MAP, &[], 1.0), &tags, HERTZ).unwrap_err().to_string();
    assert!(refusal.contains("1000 of them over 0.") && refusal.contains("fade"), "{refusal}");
}

#[test]
fn unequal_delays_are_measured_on_the_public_pulses() {
    let tags = send(Tagger { delays: [0.0, 1.5e-9, 0.0, -1e-9], ..tagger() }, 0).1;
    let (events, details) = detect(&receiver(MAP, &[], 1.0), &tags, HERTZ).unwrap();
    assert!(events.warning_flags().has(WarningFlags::UNEQUAL_DELAYS));
    let listed = details[0].split(['[', ']']).nth(1).unwrap();
    let delays: Vec<f64> = listed.split(", ").map(|delay| delay.parse().unwrap()).collect();
    assert_eq!(
        detect(&receiver(MAP, &delays, 1.0), &tags, HERTZ).unwrap().0.warning_flags(),
        WarningFlags::FROM_TIME_TAGS,
        "{delays:?}"
    );
}
