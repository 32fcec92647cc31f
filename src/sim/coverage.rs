//! The bounds of `whole` against the simulator's truth, with `eps_sec` so large that failures can be
//! counted. Each test has a control, which drops one condition and must be seen to fail.

use rand::SeedableRng;
use rand::seq::SliceRandom;

use super::fixtures::{ideal, laser};
use super::tests::truth_of;
use super::*;
use qdistill_core::length::binary_entropy;
use qdistill_core::length::whole::{Counts, Devices, Length, Passive, Share};
use qdistill_core::protocol::{Settings, Source};

const EPS_SEC: f64 = 0.5;
/// The chance allowed for too many phase errors with ideal devices, and for each other estimate.
const E: f64 = EPS_SEC * EPS_SEC / 4.0;
const F: f64 = EPS_SEC / 12.0;

const SPIED_ON: SiftedChannel = SiftedChannel { error_rate: 0.0, intercepted: 0.3 };

fn length(source: Source, devices: Devices, counts: &Counts) -> Length {
    let settings = Settings { source, devices, eps_sec: EPS_SEC, ..Settings::default() };
    settings.rule().unwrap().length(counts).unwrap()
}

fn with_share(share: &[f64]) -> Devices {
    Devices { share: Share::new(share).ok(), ..Devices::default() }
}

fn share_that(trials: u64, holds: impl Fn(u64) -> bool) -> f64 {
    (0..trials).filter(|&seed| holds(seed)).count() as f64 / trials as f64
}

/// Whether these stretches, as one block, hold more phase errors than the rule allows.
fn beats(runs: &[OptionalStopping], devices: Devices, claims_hidden_bases: bool) -> bool {
    let sum = |count: fn(&OptionalStopping) -> usize| runs.iter().map(count).sum::<usize>() as u64;
    let mut counts = Counts::sifted(sum(|run| run.bits[0].len()), sum(OptionalStopping::errors));
    if claims_hidden_bases {
        // All that she causes shows in basis X.
        counts.has_bases = true;
        counts.bits.swap(0, 1);
        counts.errors.swap(0, 1);
    }
    sum(|run| run.phase_errors.count_ones()) > length(Source::Qubit, devices, &counts).phase_errors
}

fn counts_of(truth: &Truth, located: bool) -> Counts {
    let padded = |list: &Vec<u64>| [0, 1, 2].map(|k| list.get(k).copied().unwrap_or(0));
    Counts {
        bits: [&truth.key.detections, &truth.test.detections].map(padded),
        errors: [&truth.key.errors, &truth.test.errors].map(padded),
        has_bases: true,
        cross_clicks: [0, truth.cross_clicks],
        located,
        ..Counts::default()
    }
}

#[test]
fn stopping_when_lucky_beats_only_the_rule_for_hidden_bases() {
    let fails = |stops: bool, claims_hidden_bases| {
        share_that(400, |seed| {
            let run = OptionalStopping::new(SPIED_ON, 0.5, 20_000, seed);
            let run = if stops { run.stop_at_best_moment() } else { run };
            beats(&[run], with_share(&[0.5, 0.5001]), claims_hidden_bases)
        })
    };
    let [sifted, hidden, control] = [fails(true, false), fails(false, true), fails(true, true)];
    assert!(sifted <= E && hidden <= E && control > 2.0 * E, "{sifted} {hidden} {control}");
}

#[test]
fn jamming_beats_only_blocks_that_are_joined_across_gaps() {
    let batches = |seed: u64| {
        (0..60).map(move |batch| OptionalStopping::new(SPIED_ON, 0.5, 300, seed << 8 | batch))
    };
    let runs = share_that(100, |seed| {
        let batches: Vec<_> = batches(seed).collect();
        batches
            .split(OptionalStopping::is_worth_jamming)
            .any(|run| beats(run, Devices::default(), false))
    });
    let joined = share_that(100, |seed| {
        let passed: Vec<_> = batches(seed).filter(|batch| !batch.is_worth_jamming()).collect();
        beats(&passed, Devices::default(), false)
    });
    // Each batch number is allowed E, and sixty of them hardly use more than that once.
    assert!(runs <= 3.0 * E && joined > 0.6, "{runs} {joined}");
}

#[test]
fn a_wrong_share_is_beaten_and_a_true_one_is_not() {
    let fails = |declared: &[f64]| {
        share_that(200, |seed| {
            beats(&[OptionalStopping::new(SPIED_ON, 0.4, 8000, seed)], with_share(declared), false)
        })
    };
    let [point, range, control] = [&[0.4][..], &[0.4, 0.6], &[0.5]].map(fails);
    assert!(point <= E && range <= E && control > 0.9, "{point} {range} {control}");
}

#[test]
fn the_b_step_covers_the_phase_errors_of_its_pairs() {
    let beats = |seed, is_shuffled: bool| {
        let run = OptionalStopping::new(
            SiftedChannel { error_rate: 0.0, intercepted: 0.45 },
            0.5,
            20_000,
            seed,
        );
        let is_wrong = |place: usize| run.bits[0].get(place) != run.bits[1].get(place);
        let (hidden, others): (Vec<_>, Vec<_>) =
            (0..20_000).partition(|&place| run.phase_errors.get(place));
        // An Eve who knew the pairs would put errors that show side by side, and the others apart.
        let (wrong, right): (Vec<_>, Vec<_>) =
            others.into_iter().partition(|&place| is_wrong(place));
        let apart = hidden.iter().zip(&right).flat_map(|(&hidden, &right)| [hidden, right]);
        let mut places: Vec<_> =
            apart.chain(right[hidden.len()..].iter().copied()).chain(wrong).collect();
        if is_shuffled {
            places.shuffle(&mut rand_chacha::ChaCha8Rng::seed_from_u64(seed));
        }
        let count = |holds: &dyn Fn([usize; 2]) -> bool| {
            places.as_chunks().0.iter().filter(|&&pair| holds(pair)).count() as u64
        };
        let dropped = count(&|[a, b]| is_wrong(a) != is_wrong(b));
        let counts = Counts::paired(20_000, dropped, count(&|[a, b]| is_wrong(a) && is_wrong(b)));
        let odd = count(&|[a, b]| {
            !is_wrong(a) && !is_wrong(b) && run.phase_errors.get(a) != run.phase_errors.get(b)
        });
        odd as f64 / length(Source::Qubit, Devices::default(), &counts).phase_errors as f64
    };
    assert!(share_that(100, |seed| beats(seed, true) > 1.0) <= E);
    // The bound is within a quarter of the truth, and pairs that she can foresee take up most of that.
    assert!(
        share_that(20, |seed| beats(seed, true) > 0.75
            && beats(seed, false) > 1.08 * beats(seed, true))
            > 0.9
    );
}

#[test]
fn chosen_intensities_beat_only_a_tolerance_that_is_not_declared() {
    for intensities in [2, 3] {
        let flaws = Flaws { intensity_error: 0.12, ..Flaws::default() };
        let optics = Optics {
            source: laser(intensities),
            flaws,
            loss_db: 3.0,
            dark_count: 1e-4,
            misalignment: 0.002,
            ..ideal()
        };
        let eve = |seed| (seed % 4 > 0).then_some(Eve { attack: Attack::Intensities, share: 1.0 });
        let truths: Vec<_> =
            (0..24).map(|seed| truth_of(optics.clone(), eve(seed), 300_000, seed)).collect();
        let fails = |intensity_tolerance, located| {
            share_that(24, |seed| {
                let truth = &truths[seed as usize];
                let devices = Devices { intensity_tolerance, ..with_share(&[0.5]) };
                let length = length(laser(intensities), devices, &counts_of(truth, located));
                let errors = truth.key.single_errors + truth.test.single_errors;
                let singles =
                    truth.key.singles + truth.test.singles - if located { errors } else { 0 };
                length.trusted_bits > singles || length.single_errors[0] < errors
            })
        };
        for located in [false, true] {
            let [declared, control] = [0.12, 0.0].map(|tolerance| fails(tolerance, located));
            assert!(declared <= 2.0 * F && control > 0.6, "{intensities}: {declared} {control}");
        }
    }
}

#[test]
fn time_shifts_and_a_bias_teach_eve_more_than_ideal_devices_allow_but_no_more_than_is_declared() {
    let even = Devices { entangled: Some(false), ..with_share(&[0.5]) };
    let shifting = Some(Eve { attack: Attack::TimeShift, share: 1.0 });
    let optics = Optics { flaws: Flaws { detector_mismatch: 0.4, ..Flaws::default() }, ..ideal() };
    let truth = truth_of(optics, shifting, 200_000, 1);
    let guessed = truth.eve_right as f64 / truth.eve_measured as f64;
    assert!((guessed - 1.0 / 1.6).abs() < 0.01 && truth.key.errors == [0], "{guessed}");
    let shifted = (counts_of(&truth, true), guessed, Devices { detector_mismatch: 0.4, ..even });

    let optics = Optics { flaws: Flaws { bit_bias: 0.1, ..Flaws::default() }, ..ideal() };
    let mut simulation = Simulation::new(optics, None, 1);
    let zeros = (0..200_000).filter(|_| !simulation.pulse().bit).count() as f64 / 200_000.0;
    assert!((zeros - 0.6).abs() < 0.01);
    let biased = (counts_of(simulation.truth(), true), zeros, Devices { bit_bias: 0.1, ..even });

    for (counts, guessed, devices) in [shifted, biased] {
        // No key can be longer than her min-entropy, or even her Shannon entropy.
        let [declared, control] = [devices, even].map(|devices| {
            length(Source::Qubit, devices, &counts).entropy_bits as f64 / counts.all_bits() as f64
        });
        assert!(0.0 < declared && declared < -guessed.log2(), "{declared}");
        assert!(control > binary_entropy(1.0 - guessed), "{control}");
    }
}

#[test]
fn clicks_in_both_arms_cover_the_pulses_with_several_photons() {
    let flaws = Flaws { x_arm: Some(0.45), detector_mismatch: 0.02, ..Flaws::default() };
    // To a qubit source's rule this is Eve, who sends Bob several photons at once.
    let optics = Optics { source: laser(3), flaws, ..ideal() };
    let passive = Some(Passive { splitter: 0.45, dark_count: 0.0 });
    let devices = Devices {
        passive,
        detector_mismatch: 0.02,
        entangled: Some(false),
        ..with_share(&[0.45, 0.5])
    };
    let fails = |are_listed: bool| {
        share_that(60, |seed| {
            let truth = truth_of(optics.clone(), None, 20_000, seed);
            let mut counts = counts_of(&truth, false);
            counts.bits = counts.bits.map(|levels| [levels.iter().sum(), 0, 0]);
            counts.cross_clicks[1] *= u64::from(are_listed);
            length(Source::Qubit, devices, &counts).trusted_bits
                > counts.all_bits() - truth.multiples
        })
    };
    assert!(fails(true) <= F && fails(false) > 0.9);
}
