//! Correlation and recurring bias, and the counts behind them against bit-by-bit ones.

use std::sync::Mutex;

use super::super::columns::{self, ColumnCounter};
use super::super::pass::{self, Counter, Search};
use super::super::periods::Rows;
use super::super::windows::{Proportion, Thresholds};
use super::*;
use crate::length::divergence;

/// Random bits, in which those of `part` are what `rule` makes of the bits so far and a fresh one.
fn faulty(
    len: usize,
    part: std::ops::Range<usize>,
    mut rule: impl FnMut(&[bool], bool) -> bool,
) -> Bits {
    let mut bits = Vec::new();
    for (position, fresh) in Bits::random(len, &mut rng()).iter().enumerate() {
        bits.push(if part.contains(&position) { rule(&bits, fresh) } else { fresh });
    }
    bits.into_iter().collect()
}

fn biased_period(bits: &Bits, batch_starts: &[usize]) -> Option<usize> {
    match pass::run(&periods::biased(bits, batch_starts, 0.0), &mut drop)? {
        Pattern::Biased { period } => Some(period),
        other => panic!("{other:?}"),
    }
}

#[test]
fn correlation_is_found_at_every_lag_in_a_short_block_and_in_part_of_a_long_one() {
    let mut rng = rng();
    for lag in 1..=lags::MAX_LAG {
        for (len, part) in [(1500, lag..1500), (60_000, 41_000..43_000)] {
            // It agrees at even lags and differs at odd ones, four times in five.
            let rule =
                |bits: &[bool], _| bits[bits.len() - lag] ^ (lag % 2 == 1) ^ rng.random_bool(0.2);
            let bits = faulty(len, part, rule);
            let found = pass::run(&[lags::correlated(&bits, 0.0)], &mut drop);
            assert_eq!(found, Some(Pattern::Correlated { lag }));
        }
    }
}

#[test]
fn a_stuck_line_is_found_at_every_period_and_in_part_of_a_block() {
    for period in 2..=64 {
        for (len, part) in [(100 * period, 0..usize::MAX), (200_000, 150_001..166_385)] {
            let rule = |bits: &[bool], fresh| {
                if bits.len() % period == period / 3 { period % 2 == 0 } else { fresh }
            };
            let found = biased_period(&faulty(len, part, rule), &[0]);
            // A period's divisor may show it first.
            assert!(found.is_some_and(|found| period % found == 0), "{period}: {found:?}");
        }
    }
}

#[test]
fn the_usual_faults_of_a_recorder_are_refused() {
    let mut rng = rng();
    let mut copied = |len, chance: fn(usize) -> f64| {
        let rule = |bits: &[bool], fresh| {
            if rng.random_bool(chance(bits.len())) { bits[bits.len() - 1] } else { fresh }
        };
        refusal(faulty(len, 1..len, rule))
    };
    assert!(copied(800, |position| (position % 2) as f64).unwrap().contains("distance of 1,"));
    assert!(copied(800, |position| (position % 3).min(1) as f64).is_some());
    assert!(copied(800, |_| 0.7).is_some() && copied(100_000, |_| 0.16).is_some());
    assert!(
        copied(8000, |position| f64::from(position % 32 == 5)).unwrap().contains("lines touch")
    );
    assert_eq!(copied(1_000_000, |_| 0.1), None);
}

#[test]
fn a_stuck_line_is_found_in_short_batches_that_each_begin_a_word() {
    let bits = faulty(50_000, 0..50_000, |bits, fresh| fresh | (bits.len() % 501 % 32 == 9));
    let starts: Vec<usize> = (0..bits.len()).step_by(501).collect();
    assert_eq!(biased_period(&bits, &[0]), None);
    assert!(biased_period(&bits, &starts).is_some());
}

#[test]
fn a_mild_bias_is_no_pattern_in_any_of_many_windows() {
    let mut rng = rng();
    assert_eq!(refusal((0..4_000_000).map(|_| rng.random_bool(0.55)).collect()), None);
}

/// Counts `range` as one of eight strings, between others of all ones.
fn count(bits: &Bits, range: std::ops::Range<usize>, first: u64, table: &mut [u32]) {
    let own = range.len() % 8;
    let start = range.start;
    let string = |number: usize| {
        let word_at =
            move |at: usize| if number == own { bits.word_at(start + at) } else { u64::MAX };
        (if number == own { range.len() } else { 1000 * number }, word_at)
    };
    let mut counter = ColumnCounter::new(Rows::ALL.0);
    counter.count((0..8).map(|_| (8192, |_| u64::MAX)));
    counter.count((0..8).map(string));
    counter.ones(own, first, table);

    let [mut surpluses, mut totals] = [(); 2].map(|()| vec![0; table.len()]);
    counter.surpluses(own, first, &mut surpluses);
    columns::count_all(Rows::ALL.0, range.len(), first, &mut totals);
    assert!((0..table.len()).all(|at| surpluses[at] == (2 * table[at]).wrapping_sub(totals[at])));
}

#[test]
fn columns_are_counted_as_bit_by_bit() {
    let mut rng = rng();
    for len in [0, 1, 63, 64, 700, 8191, 8192] {
        for bits in [Bits::random(9000, &mut rng), (0..9000).map(|_| true).collect()] {
            let start = rng.random_range(0..800);
            let first = rng.random_range(0..1u64 << 62);
            let mut table = vec![0; Rows::ALL.len()];
            let mut expected = vec![0; Rows::ALL.len()];
            count(&bits, start..start + len, first, &mut table);
            for (row, columns) in (33..=64).zip(expected.chunks_mut(64)) {
                for position in (0..len).filter(|position| bits.get(start + position)) {
                    columns[((first + position as u64) % row) as usize] += 1;
                }
            }
            assert_eq!(table, expected);
        }
    }
}

#[test]
fn the_totals_of_the_columns_are_the_counts_of_all_ones() {
    let ones: Bits = (0..8192).map(|_| true).collect();
    for (len, first) in [(0, 7), (1, 63), (40, 1 << 62), (700, 12_345), (8192, 0), (8192, 31)] {
        let mut table = vec![0; Rows::ALL.len()];
        let mut expected = vec![0; Rows::ALL.len()];
        columns::count_all(Rows::ALL.0, len, first, &mut table);
        count(&ones, 0..len, first, &mut expected);
        assert_eq!(table, expected);
    }
    assert_eq!(Rows::ALL.positions(), (1..=64).sum::<usize>());
}

#[test]
fn the_windows_cover_the_block_and_are_as_few_as_the_budget_says() {
    for leaves in 1..300 {
        // Each window is known by its number of leaves, and by the sum of their numbers.
        let windows = |parts: usize| {
            let seen = Mutex::new(Vec::new());
            let search = |leaf_bits: usize| Search::<()> {
                leaves: leaves as usize,
                leaf_bits,
                width: 2,
                counter: Box::new(|| -> Counter {
                    Box::new(|leaf, counts| counts.copy_from_slice(&[1, leaf as u32]))
                }),
                test: Box::new(|counts| {
                    seen.lock().unwrap().push([counts[0], counts[1]]);
                    None
                }),
            };
            crate::cores::FORCED_PARTS.set(Some(parts));
            let mut read = 0;
            pass::run(&[search(8192), search(1024)], &mut |end| read = end);
            assert!(read >= 8192 * leaves as usize);
            let mut seen = seen.into_inner().unwrap();
            seen.sort_unstable();
            // Both searches have the same windows.
            assert!(seen.chunks(2).all(|pair| pair[0] == pair[1]));
            seen.into_iter().step_by(2).collect::<Vec<_>>()
        };
        assert!([2, 3, 8].into_iter().all(|parts| windows(parts) == windows(1)), "{leaves}");
        let sizes: Vec<u32> = windows(1).iter().map(|window| window[0]).collect();
        assert!(sizes.len() < 2 * leaves as usize && sizes.last() == Some(&leaves), "{sizes:?}");
    }
}

#[test]
fn no_count_is_refused_on_less_than_the_stated_evidence() {
    // One count in one leaf has 2^-71 to spend.
    let thresholds = Thresholds::new(1, 1, 0.0);
    let least = 72.0 * std::f64::consts::LN_2;
    let evidence = |ones: u32, of: u32, share: f64| {
        f64::from(of) * divergence(f64::from(ones) / f64::from(of), share)
    };
    for of in [72, 75, 100, 1000, 5000] {
        for ones in
            (0..=of).filter(|&ones| thresholds.is_unfair(Proportion { ones, of }.excess(), of))
        {
            assert!(evidence(ones, of, 0.5) > least);
        }
        assert_eq!(thresholds.is_unfair(of, of), of > 72);
    }
    let mut rng = rng();
    for _ in 0..20_000 {
        let [(a, m), (b, n)] = [(); 2]
            .map(|()| rng.random_range(1..2000))
            .map(|of: u32| (rng.random_range(0..=of), of));
        if thresholds.differs(Proportion { ones: a, of: m }, Proportion { ones: a + b, of: m + n })
        {
            let share = f64::from(a + b) / f64::from(m + n);
            let price = (2.0 * f64::from(m + n)).ln();
            assert!(evidence(a, m, share) + evidence(b, n, share) > least + price);
        }
    }
}

#[test]
fn a_list_with_gaps_is_judged_by_its_indices_and_one_batch_of_many_is_enough() {
    let mut rng = rng();
    let mut batch = |len: u64, listed: f64, is_doubled: bool| {
        let mut packer = Packer::new();
        let mut bit = false;
        for index in (1 << 40..).take(len as usize) {
            bit = if is_doubled && index % 2 == 1 { bit } else { rng.random() };
            let basis = Basis::BOTH[usize::from(rng.random_bool(0.1))];
            if rng.random_bool(listed) {
                packer.push(index, Event::new(bit, basis, rng.random_range(0..3))).unwrap();
            }
        }
        packer.finish(true, None).unwrap()
    };
    let finding = |batches: Vec<crate::events::Events>| {
        let mut excerpter = crate::events::Excerpter::default();
        let excerpt = |mut batch| excerpter.take(&mut batch, 0, 0).unwrap();
        indexed::pattern(&batches.into_iter().map(excerpt).collect::<Vec<_>>(), 0, true, 0.0)
    };
    assert_eq!(
        finding(vec![batch(0, 1.0, false), batch(3, 1.0, false), batch(900_000, 0.05, false)]),
        None
    );
    assert!(finding(vec![batch(900_000, 0.05, true)]).unwrap().contains("distance of 1 "));
    let batches = [(3_000_000, false), (2000, true), (1_000_000, false)];
    assert!(finding(batches.map(|(len, is_doubled)| batch(len, 1.0, is_doubled)).into()).is_some());
}
