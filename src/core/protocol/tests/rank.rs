//! The leak and the key length, checked by linear algebra on what really crossed the wire.

use rand::SeedableRng;
use rand::seq::SliceRandom;

use super::*;
use crate::length::{QubitCounts, binary_entropy};
use crate::reconcile::{Discloser, Setup};

/// Rows in echelon form, each filed under its lowest one.
#[derive(Clone)]
pub(super) struct Span(pub(super) Vec<Option<Vec<u64>>>);

impl Span {
    /// Adds the rows, and says by how much the rank grew.
    pub(super) fn grow(&mut self, rows: impl IntoIterator<Item = Bits>) -> usize {
        rows.into_iter().filter(|row| self.insert(row.words().to_vec())).count()
    }

    fn insert(&mut self, mut row: Vec<u64>) -> bool {
        for word in 0..row.len() {
            while row[word] != 0 {
                let pivot = &mut self.0[word * 64 + row[word].trailing_zeros() as usize];
                let Some(known) = pivot else {
                    *pivot = Some(row);
                    return true;
                };
                row[word..].iter_mut().zip(&known[word..]).for_each(|(a, b)| *a ^= b);
            }
        }
        false
    }
}

/// The rows of a linear map, found by feeding it each unit vector.
pub(super) fn matrix_of(n: usize, map: impl Fn(&Bits) -> Bits) -> Vec<Bits> {
    let mut unit = Bits::zeros(n);
    let mut rows = vec![unit.clone(); map(&unit).len()];
    for column in 0..n {
        unit.flip(column);
        map(&unit).ones().for_each(|row| rows[row].flip(column));
        unit.flip(column);
    }
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    for input in (0..32).map(|_| Bits::random(n, &mut rng)) {
        assert!(apply(&rows, &input) == map(&input), "the map is not linear");
    }
    rows
}

pub(super) fn apply(rows: &[Bits], key: &Bits) -> Bits {
    let parity = |row: &Bits| {
        row.words().iter().zip(key.words()).fold(0, |sum, (a, b)| sum ^ (a & b)).count_ones() % 2
            == 1
    };
    rows.iter().map(parity).collect()
}

/// The modified Toeplitz matrix, from its definition.
pub(super) fn hash_rows(n: usize, m: usize, seed: &Bits) -> Vec<Bits> {
    let entry = |i: usize, j: usize| match j < n - m {
        true => seed.get((i + n - 1 - j) % (n - 1)),
        false => j == n - m + i,
    };
    (0..m).map(|i| (0..n).map(|j| entry(i, j)).collect()).collect()
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn the_key_is_uniform_given_all_that_eve_may_know_and_a_longer_one_is_not() {
    let sifted = noisy(20_000, 0.03);
    let mut wire = Vec::new();
    let [alice, _] = tapped(&sifted, |sender, output| {
        wire.extend(decode(&output));
        vec![(sender.peer(), output)]
    });
    let report = &alice.report;
    let key = sifted[0].partition(&alice.record.test_mask).1;
    let n = key.len();

    // Each function is rebuilt from public values, then shown to give the very bits that were sent.
    let setup = Setup {
        key_bits: n,
        test_bits: report.test_bits as usize,
        test_errors: report.test_errors as usize,
        seed: alice.record.public_seed,
        ..Setup::default()
    };
    let mut queries = Vec::new();
    let mut answers = Vec::new();
    let mut disclosed = Vec::new();
    for message in wire {
        match message {
            Wire::Query(asked) => queries.push(asked.query),
            Wire::Parities(sent) => answers.push(sent.bits),
            Wire::Verify(sent) => {
                let seed = sent.seed.as_chunks().0.try_into().unwrap();
                let bits = verify::hash_bits(n, report.eps_cor);
                let hash = |x: &Bits| verify::hash(x, &seed, bits).expose().clone();
                assert_eq!(hash(&key).to_packed(), sent.hash);
                disclosed.extend(matrix_of(n, hash));
            }
            // Listed in full, so that a new kind of message must be accounted for here.
            Wire::Open(_) | Wire::Sample(_) | Wire::SampleReply(_) => {}
            Wire::Gather(_)
            | Wire::Announcement(_)
            | Wire::Times(_)
            | Wire::Matches(_)
            | Wire::Spare(_)
            | Wire::Delays(_)
            | Wire::Detections(_)
            | Wire::Bases(_)
            | Wire::Unhealthy(_) => panic!("not on this path"),
            Wire::Pairs(_) | Wire::PairsReply(_) | Wire::Probe(_) | Wire::Hopeless(_) => {
                panic!("not under sample")
            }
            Wire::Corrected(_) | Wire::Verdict(_) | Wire::Amplify(_) => {}
        }
    }
    let fresh = Discloser::new(Settings::default().reconciler, &setup);
    let answer_all = |x: &Bits| -> Vec<Bits> {
        let mut discloser = fresh.clone();
        queries.iter().map(|query| discloser.answer(query, x).unwrap()).collect()
    };
    assert_eq!(answer_all(&key).iter().map(Bits::to_packed).collect::<Vec<_>>(), answers);
    disclosed.extend(matrix_of(n, |x| Bits::concat(answer_all(x).iter())));
    assert_eq!(disclosed.len() as u64 + 2, report.leak_bits, "the two verdicts are the rest");
    let rank = Span(vec![None; n]).grow(disclosed.clone()) as u64;
    let charged = report.leak_bits;
    assert!((charged * 97 / 100..=charged).contains(&rank), "rank {rank}, charged {charged}");

    let m = report.secret_bits as usize;
    let hash = hash_rows(n, m, &alice.record.hash_seed);
    assert_eq!(apply(&hash, &key).to_packed(), key_of(&alice));

    let counts = QubitCounts::new(report.key_bits, report.test_bits, report.test_errors).unwrap();
    let w = counts.length(report.eps_sec).unwrap().phase_errors;
    let known = (n as f64 * binary_entropy(w as f64 / n as f64)).ceil() as usize;
    let mut scattered: Vec<usize> = (0..n).collect();
    scattered.shuffle(&mut rand_chacha::ChaCha8Rng::seed_from_u64(2));
    for indices in [(0..known).collect(), (n - known..n).collect(), scattered[..known].to_vec()] {
        // Knowing a bit is the same as deleting its column.
        let mut mask = Bits::zeros(n);
        indices.into_iter().for_each(|position| mask.flip(position));
        let unknown = |rows: &[Bits]| -> Vec<Bits> {
            rows.iter().map(|row| row.partition(&mask).1).collect()
        };
        let mut eve = Span(vec![None; n]);
        let overlap = charged as usize - eve.grow(unknown(&disclosed));
        assert!(overlap < charged as usize / 10);
        // The penalty, the rounding to bytes and what was charged twice are all the room there is.
        let longer = hash_rows(n, m + 69 + 8 + overlap, &alice.record.hash_seed);
        assert_eq!(eve.clone().grow(unknown(&hash)), m, "the key is not uniform");
        assert!(eve.grow(unknown(&longer)) < longer.len(), "the key could be longer");
    }
}
