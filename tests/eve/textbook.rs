//! Checks the simulator and the bound against results that can be worked out on paper.
//! qdistill takes no part in these.

use qdistill::{Estimate, Reconciler, Report};

use crate::attack::{Eve, Side, Steering, Tactic};
use crate::bound::{binary_entropy, lacking_bits};
use crate::chance::Chance;
use crate::declaration::{Declaration, Protocol};
use crate::forms::Form;
use crate::knowledge::{Announced, possible_bits};
use crate::light::WavePlates;
use crate::link::Link;
use crate::receiver::{Choice, Receiver};
use crate::recording::{Recorder, Tagger};
use crate::scenario::Scenario;
use crate::source::{Laser, Pairs, Pump, Source, Transmitter};

/// Shares of the bits that can make key.
struct Seen {
    errors: f64,
    lacking: f64,
}

fn transmitter(laser: Option<Laser>) -> Source {
    let plates = WavePlates::CONJUGATE;
    Source::Prepared(Transmitter { laser, plates, x_chance: 0.5, bit_bias: 0.0, pattern_pulses: 0 })
}

fn lossless(source: Source, bob: Receiver, tactics: &[Tactic]) -> Link {
    let tactics = tactics.iter().map(|&tactic| (tactic, 1.0)).collect();
    Link {
        source,
        period_ns: 1000.0,
        transmission: 1.0,
        eve: Eve { tactics, steering: Steering::Steady },
        noise: 0.0,
        bob,
        emissions: 60_000,
    }
}

fn observe(link: Link, recorder: Recorder, rule: Announced) -> Seen {
    let protocol = Protocol {
        estimate: Estimate::Whole,
        reconciler: Reconciler::Cascade,
        b_step: false,
        eps_sec: 1e-10,
        strict: false,
        window_ns: None,
        is_terse: true,
    };
    let scenario = Scenario {
        declared: Declaration::truthful(&link, &recorder, &protocol),
        link,
        recorder,
        alices_form: Form::Memory,
        bobs_form: Form::Memory,
        protocol,
    };
    let mut chance = Chance::new(1);
    let truth = scenario.link.run(&mut chance);
    let sifted = Recorder::Events.record(&scenario.link, &truth, &mut chance).sifted;
    let errors = sifted.iter().filter(|pulse| pulse.alice.bit != pulse.bobs_bit).count();
    let bits = possible_bits(&scenario, &truth, &sifted, &Report::default(), rule);
    Seen {
        errors: errors as f64 / sifted.len() as f64,
        lacking: lacking_bits(&bits) / bits.len() as f64,
    }
}

fn against_events(source: Source, tactics: &[Tactic]) -> Seen {
    let link = lossless(source, Receiver::ideal(Choice::Active), tactics);
    observe(link, Recorder::Events, Announced::All)
}

/// Alice's receiver is ideal, and Bob's has 1 us of dead time. Pairs are 1 ms apart.
fn against_tags(tactics: &[Tactic], late_afterpulse: [f64; 4], rule: Announced) -> Seen {
    let alice = Receiver::ideal(Choice::Passive);
    let mut bob = alice.clone();
    bob.memory.dead_ns = 1000.0;
    bob.memory.late_afterpulse = late_afterpulse;
    let source = Source::Entangled(Pairs { pump: Pump::Pulsed, mean_pairs: 0.001, alice });
    let link = Link { emissions: 30_000, ..lossless(source, bob, tactics) };
    let tagger = Tagger {
        delays_ns: [0.0; 4],
        channels: [1, 2, 3, 4],
        step_ps: 1,
        offset_ns: 0.0,
        drift_ppm: 0.0,
    };
    observe(link, Recorder::Tags { alice: tagger.clone(), bob: tagger }, rule)
}

#[track_caller]
fn assert_seen(seen: Seen, errors: f64, lacking: f64) {
    assert!((seen.errors - errors).abs() < 0.008, "{} errors for {errors}", seen.errors);
    let excess = seen.lacking - lacking;
    assert!((-0.015..0.04).contains(&excess), "Eve lacks {} for {lacking}", seen.lacking);
}

#[test]
fn with_no_attack_eve_lacks_every_bit() {
    let seen = against_events(transmitter(None), &[]);
    assert_eq!(seen.errors, 0.0);
    assert!((1.0..1.002).contains(&seen.lacking), "{}", seen.lacking);
}

#[test]
fn interception_causes_a_quarter_of_errors() {
    let intercept =
        |plates| against_events(transmitter(None), &[Tactic::Intercept { plates, copies: 1 }]);
    assert_seen(intercept(WavePlates::CONJUGATE), 0.25, 0.5);
    let wrong_guesses = 22.5_f64.to_radians().sin().powi(2);
    assert_seen(intercept(WavePlates { z: 22.5, x: 22.5 }), 0.25, binary_entropy(wrong_guesses));
}

#[test]
fn a_quantum_memory_leaves_the_shor_preskill_rate() {
    let seen = against_events(transmitter(None), &[Tactic::Entangle { disturbance: 0.11 }]);
    assert_seen(seen, 0.11, 0.5);
}

#[test]
fn a_filter_that_blocks_a_state_wholly_is_an_interception() {
    assert_seen(against_events(transmitter(None), &[Tactic::Filter { blocks: 1.0 }]), 0.25, 0.5);
}

#[test]
fn splitting_leaves_only_the_single_photons() {
    let mean = 0.5_f64;
    let laser = Laser { intensities: vec![mean], probabilities: vec![1.0], intensity_error: 0.0 };
    let seen = against_events(transmitter(Some(laser)), &[Tactic::Split { blocks: 0.0 }]);
    assert_seen(seen, 0.0, mean / mean.exp_m1());
}

/// One probe goes unnoticed with the chance 1/2 after a click of its own state, never after the
/// orthogonal one, and with 1/4 after each state of the other basis.
#[test]
fn a_probe_that_goes_unnoticed_gives_away_half_of_the_isolated_clicks() {
    let probe = [Tactic::Probe { target: Side::Bob, lag_ns: 900.0, scatter: 0.5, photons: 1 }];
    assert_seen(against_tags(&probe, [0.0; 4], Announced::Isolated), 0.0, 0.5);
}

#[test]
fn a_veto_by_earlier_clicks_alone_gives_the_barrage_every_bit_of_its_basis() {
    let barrage = [Tactic::Barrage { dead_ns: 1000.0 }];
    let seen = against_tags(&barrage, [0.0; 4], Announced::AfterQuiet);
    assert!((0.49..0.56).contains(&seen.lacking), "{}", seen.lacking);
}

/// An echo means the bit 1. Without one, the odds of that bit are 1 to 2.
#[test]
fn announced_afterpulses_name_their_detector() {
    let seen = against_tags(&[], [0.0, 0.5, 0.0, 0.5], Announced::Isolated);
    assert_seen(seen, 0.0, 0.75 * binary_entropy(1.0 / 3.0));
}

#[test]
fn dead_time_lowers_the_count_rate_as_for_a_counter_that_is_not_paralysable() {
    let mut bob = Receiver { dark_rate: 1e6, ..Receiver::ideal(Choice::Passive) };
    bob.memory.dead_ns = 1000.0;
    bob.efficiency = 0.0;
    let link = Link { emissions: 20_000, ..lossless(transmitter(None), bob, &[]) };
    let clicks = link.run(&mut Chance::new(1)).bob.len() as f64;
    let expected = 4.0 * 0.02 * 1e6 / (1.0 + 1e6 * 1e-6);
    assert!((clicks / expected - 1.0).abs() < 0.01, "{clicks} clicks for {expected}");
}
