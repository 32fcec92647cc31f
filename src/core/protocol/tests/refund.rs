//! The refund of `whole`, checked by linear algebra on what really crossed the wire.

use rand::SeedableRng;
use rand::seq::SliceRandom;

use super::rank::{Span, apply, hash_rows, matrix_of};
use super::*;
use crate::length::binary_entropy;
use crate::protocol::p4_probe::probed;
use crate::reconcile::{Discloser, LatencyLevel, Reconciler, Setup};

/// One block as Eve sees it, over the bits that were hashed.
struct View {
    alice: Outcome,
    disclosed: Vec<Bits>,
    errors: Bits,
}

/// The first `reopenings` verifications fail. The tags then fail too, but the matrices stand.
fn watch(plan: Plan, error_rate: f64, seed: u64, mut reopenings: usize) -> View {
    let sifted = SiftedChannel { error_rate, intercepted: 0.0 }.transmit(plan.sifted_bits(), seed);
    let mut wire = Vec::new();
    let tap = |sender: Role, mut output| {
        wire.extend(decode(&output));
        if let (Some(Wire::Verify(mut verify)), 1..) = (decode(&output), reopenings) {
            verify.hash[0] = !verify.hash[0];
            reopenings -= 1;
            output = encode(Wire::Verify(verify));
        }
        vec![(sender.peer(), output)]
    };
    let input = sifted.clone().map(Into::into);
    let [alice, _] = run_tapped(plan.clone(), input, &Seeded::shared(seed), tap).unwrap();
    let record = &alice.record;
    assert!(record.hash_bits > 0, "{}", alice.report.message());
    let [key, mut errors] = sifted.map(|bits| {
        let bits = bits.partition(&record.test_mask).1;
        record.kept_mask.as_ref().map_or(bits.clone(), |kept| bits.partition(kept).0)
    });
    errors.xor_assign(&key);

    let setup = Setup {
        key_bits: key.len(),
        seed: record.public_seed,
        latency_level: plan.latency_level,
        ..Setup::default()
    };
    let fresh = Discloser::new(plan.settings.reconciler, &setup);
    let disclose = |x: &Bits| -> Vec<Bits> {
        let mut discloser = fresh.clone();
        let of_message = |message: &Wire| match message {
            Wire::Query(asked) => Some(discloser.answer(&asked.query, x).unwrap()),
            Wire::Probe(probe) => Some(probed(x, probe.bits as usize).expose().clone()),
            Wire::Verify(sent) => {
                let seed = sent.seed.as_chunks().0.try_into().unwrap();
                let bits = verify::hash_bits(x.len(), plan.settings.eps_cor);
                Some(verify::hash(x, &seed, bits).expose().clone())
            }
            _ => None,
        };
        wire.iter().filter_map(of_message).collect()
    };
    let sent = wire.iter().filter_map(|message| match message {
        Wire::Parities(sent) => Some(sent.bits.clone()),
        Wire::Verify(sent) => Some(sent.hash.clone()),
        _ => None,
    });
    assert!(
        disclose(&key).iter().map(Bits::to_packed).eq(sent),
        "these are not the bits that were sent"
    );
    let disclosed = matrix_of(key.len(), |x| Bits::concat(disclose(x).iter()));
    let verdicts = wire.iter().filter(|message| matches!(message, Wire::Verdict(_))).count();
    assert_eq!((disclosed.len() + verdicts + 1) as u64, alice.report.leak_bits);
    if alice.key.is_some() {
        let hash = hash_rows(key.len(), record.hash_bits, &record.hash_seed);
        assert_eq!(apply(&hash, &key).to_packed()[..record.hash_bits / 8], *key_of(&alice));
    }
    View { alice, disclosed, errors }
}

fn whole_plan(reconciler: Reconciler, bits: usize, fingerprints: usize) -> Plan {
    let settings =
        Settings { estimate: Estimate::Whole, reconciler, eps_sec: 1e-3, ..Settings::default() };
    Plan::alone(settings, bits, 128 * fingerprints)
}

impl View {
    fn unit(&self, position: usize) -> Bits {
        (0..self.errors.len()).map(|column| column == position).collect()
    }

    /// What Eve knows from the wire, and how many dimensions the corrected bits add to that.
    fn with_corrected_bits(&self) -> (Span, usize) {
        let mut eve = Span(vec![None; self.errors.len()]);
        eve.grow(self.disclosed.clone());
        let added = eve.grow(self.errors.ones().map(|position| self.unit(position)));
        (eve, added)
    }

    /// Whether a key of `bits` is uniform to an Eve who has the wire, the corrected bits, and as
    /// many others as the phase errors allow.
    fn is_uniform(&self, bits: usize, seed: u64) -> bool {
        let whole = self.alice.report.whole.as_ref().unwrap();
        let n = self.errors.len();
        let s = whole.trusted_bits as f64;
        let u = whole.phase_errors as f64;
        let mut right: Vec<_> = (0..n).filter(|&position| !self.errors.get(position)).collect();
        right.shuffle(&mut rand_chacha::ChaCha8Rng::seed_from_u64(seed));
        let (mut eve, _) = self.with_corrected_bits();
        eve.grow(
            right[..(s * binary_entropy(u / s)).ceil() as usize]
                .iter()
                .map(|&position| self.unit(position)),
        );
        eve.grow(hash_rows(n, bits, &self.alice.record.hash_seed)) == bits
    }
}

fn check_cascade(seeds: std::ops::Range<u64>) {
    for seed in seeds {
        let latency_level = LatencyLevel::ALL[seed as usize % 3];
        let reopenings = seed as usize / 3 % 4;
        let b_step = seed % 5 == 4;
        let fingerprints = seed as usize % 2;
        let mut plan = Plan {
            latency_level,
            ..whole_plan(Reconciler::Cascade, if b_step { 7001 } else { 2500 }, fingerprints)
        };
        plan.settings.b_step = b_step;
        let rate = if b_step { 0.06 } else { [0.004, 0.02, 0.035][seed as usize / 12 % 3] };
        let view = watch(plan, rate, seed, reopenings);
        assert_eq!(view.alice.report.refund_bits as usize, view.errors.count_ones(), "seed {seed}");
        assert_eq!(
            view.with_corrected_bits().1,
            0,
            "seed {seed}: a refunded bit was not disclosed"
        );
        assert!(view.is_uniform(view.alice.record.hash_bits, seed), "seed {seed}");
    }
}

#[test]
fn every_refunded_bit_was_disclosed_and_the_key_is_uniform() {
    check_cascade(21..27);
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn the_refund_holds_for_every_haste_and_number_of_reopenings() {
    check_cascade(0..180);
}

#[test]
fn ldpc_gets_no_refund_since_its_corrected_bits_were_not_disclosed() {
    let view = watch(whole_plan(Reconciler::Ldpc, 6000, 0), 0.05, 1, 0);
    assert_eq!(view.alice.report.refund_bits, 0);
    // It asks for some doubtful bits outright, but infers the others.
    let inferred = view.with_corrected_bits().1;
    let errors = view.errors.count_ones();
    assert!(inferred > 0, "{inferred} of {errors}");
    assert!(!view.is_uniform(view.alice.record.hash_bits + errors, 1), "{inferred} of {errors}");
}
