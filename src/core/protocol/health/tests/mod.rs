mod patterns;
mod tables;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::bits::Bits;
use crate::events::{Basis, Event, Packer};
use crate::protocol::sample_choice::draw_mask;
use crate::sim::Seeded;

fn rng() -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(4)
}

fn refusal(bits: Bits) -> Option<String> {
    check_key_bits(&bits.into(), &[0], None, 0.0, &*Seeded::shared(1))
        .unwrap()
        .map(|abort| abort.message)
}

#[test]
fn a_stretch_of_the_stated_length_is_found_at_every_offset() {
    let mut rng = rng();
    for (len, stretch, rounds) in [(20_000, 367, 500), (300_000, 1119, 100), (4_300_000, 4159, 10)]
    {
        assert_eq!(repeats::step(len) * (repeats::step(len) - 1) + 127, stretch);
        let fresh = Bits::random(len, &mut rng);
        let has_repeat = |bits: &Bits, blinding| {
            let mut search = RepeatSearch::new(bits, blinding);
            (0..len).step_by(1000).for_each(|end| search.read_to(end));
            search.finish()
        };
        assert!(!has_repeat(&fresh, rng.random()));
        for round in 0..rounds {
            let to = if round == 0 { len - stretch } else { rng.random_range(1..=len - stretch) };
            let from = rng.random_range(0..to);
            let mut bits = fresh.clone();
            for position in 0..stretch {
                if bits.get(to + position) != bits.get(from + position) {
                    bits.flip(to + position);
                }
            }
            assert!(has_repeat(&bits, rng.random()), "{from} and {to} of {len}");
        }
    }
}

#[test]
fn fair_bits_pass_at_every_length() {
    let mut rng = rng();
    for len in (0..600).chain([100_000, 1_000_000]) {
        assert_eq!(refusal(Bits::random(len, &mut rng)), None);
    }
}

#[test]
fn a_gross_bias_is_refused_and_a_mild_one_is_warned_of() {
    let mut rng = rng();
    let mut biased = |share| (0..50_000).map(|_| rng.random_bool(share)).collect::<Bits>();
    for share in [0.0, 0.3, 0.42, 0.58, 1.0] {
        assert!(refusal(biased(share)).unwrap().contains("grossly biased"), "{share}");
    }
    let warning = |bits: &Bits| {
        mild_bias(&BitCounts::of_bits(bits), bits, &Bits::zeros(bits.len()))
            .map(|finding| finding.message)
    };
    for share in [0.45, 0.48, 0.52, 0.55] {
        let bits = biased(share);
        assert!(warning(&bits).unwrap().contains("eps_sec is not established"));
        assert_eq!(refusal(bits), None);
    }
    assert_eq!(warning(&biased(0.5)), None);
}

#[test]
fn the_exact_chance_that_a_fair_count_is_refused_is_below_the_stated_one() {
    for len in [72, 73, 74, 100, 500, 3000, 7000] {
        let mut chance = 0.0;
        let mut ln_term = len as f64 * 0.5f64.ln();
        let mut bits = Bits::zeros(len);
        for ones in 0..=len {
            if BitCounts::of_bits(&bits).gross_bias(0.0).is_some() {
                chance += ln_term.exp();
            }
            if ones < len {
                bits.flip(ones);
                ln_term += ((len - ones) as f64 / (ones + 1) as f64).ln();
            }
        }
        assert!(chance <= 0.5f64.powi(72) * 1.001, "{chance:e} at {len}");
        assert!(chance > 0.0 || len < 74);
    }
}

#[test]
fn an_old_batch_is_known_by_another_test_until_it_is_forgotten() {
    let mut rng = rng();
    let entropy = Seeded::shared(2);
    let recent = Recent::default();
    let admit = |recent: &Recent, block, batches: &[&Bits], density: usize| {
        let bits = Bits::concat(batches.iter().copied());
        let mask = draw_mask(bits.len(), bits.len() / density, &*entropy).unwrap();
        let starts: Vec<usize> = (0..batches.len()).map(|position| position * 100_000).collect();
        recent.admit(block, &mask, &bits.partition(&mask).0, &starts, None)
    };
    let [a, b, c, d] = [(); 4].map(|()| Bits::random(100_000, &mut rng));
    assert_eq!(admit(&recent, 1, &[&a, &b], 10), None);
    assert_eq!(admit(&recent, 2, &[&a, &b], 20), Some(1));
    assert_eq!(admit(&recent, 3, &[&b], 10), Some(1));
    assert_eq!(admit(&recent, 4, &[&c, &d, &a], 10), Some(1));

    let restarted = Recent::new(recent.take_unsaved());
    assert_eq!(admit(&restarted, 5, &[&a], 10), Some(1));
    for block in 0..MAX_FINGERPRINTS as u64 {
        assert_eq!(admit(&restarted, 6 + block, &[&Bits::random(4000, &mut rng)], 4), None);
    }
    assert_eq!(admit(&restarted, 999, &[&a], 10), None);
}

#[test]
fn old_pulses_are_known_by_the_test_basis_alone() {
    let mut rng = rng();
    let recent = Recent::default();
    // Each batch is its bits and its bases, with a 1 for the test basis.
    let mut admit = |block: u64, lists: &[[&Bits; 2]]| {
        let mut excerpter = crate::events::Excerpter::default();
        let mut batches = Vec::new();
        for [bits, bases] in lists {
            let mut packer = Packer::new();
            for ((bit, basis), index) in
                bits.iter().zip(bases.iter()).zip(rng.random_range(0..999)..)
            {
                packer.push(index, Event::new(bit, Basis::BOTH[usize::from(basis)], 0)).unwrap();
            }
            let mut batch = packer.finish(false, None).unwrap();
            batches.push(excerpter.take(&mut batch, 1000, pulses::HEAD_PULSES).unwrap());
        }
        let none = Bits::default();
        recent.admit(block, &none, &none, &[], Some(&Pulses::new(&batches, Basis::Z)))
    };
    let mut other = ChaCha8Rng::seed_from_u64(9);
    let [a, b, c, d, x, y] = [(); 6].map(|()| Bits::random(20_000, &mut other));
    assert_eq!(admit(1, &[[&a, &x], [&b, &x]]), None);
    assert_eq!(admit(2, &[[&a, &x]]), Some(1));
    assert_eq!(admit(3, &[[&c, &x], [&b, &y]]), Some(1));
    assert_eq!(admit(4, &[[&c, &x], [&c, &x]]), Some(4));
    assert_eq!(admit(5, &[[&c, &x], [&d, &y]]), None);

    // Every marked pulse is now in the key basis, so its bit must not be looked at.
    let mut opposite = x.clone();
    opposite.invert();
    assert_eq!(admit(6, &[[&a, &opposite]]), None);
}

#[test]
fn a_stored_fingerprint_that_reaches_past_a_batchs_head_is_still_compared() {
    let mut rng = rng();
    let [old, fresh] = [(); 2].map(|()| Bits::random(200_000, &mut rng));
    let marks =
        (0..200_000).step_by(1000).map(|index| (index as u32) << 1 | u32::from(old.get(index)));
    let recent = Recent::new(vec![ReplayFingerprint { block: 7, marks: marks.collect() }]);
    for estimate in [crate::protocol::Estimate::Sample, crate::protocol::Estimate::Whole] {
        let settings =
            crate::protocol::Settings { estimate, key_basis: Basis::Z, ..Default::default() };
        for (bits, expected) in [(&old, Some(7)), (&fresh, None)] {
            let mut packer = Packer::new();
            for (index, bit) in (0..).zip(bits.iter()) {
                packer.push(index, Event::new(bit, Basis::X, 0)).unwrap();
            }
            let batch = packer.finish(false, None).unwrap();
            assert_eq!(recent.repeated_beyond_head(&batch, 0, &settings), expected);
        }
    }
}
