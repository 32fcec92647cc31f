//! Both sides of a reconciliation, on each decoder path and at each latency level.
#![allow(missing_docs, reason = "criterion generates a public function")]

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use rand::{RngExt, SeedableRng};

use qdistill_core::bits::Bits;
use qdistill_core::reconcile::{DecoderPath, LatencyLevel, Reconciler, Setup, local};

const BITS: usize = 1_000_000;
const TEST_BITS: usize = 30_000;

fn reconcilers(criterion: &mut Criterion) {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    let mut group = criterion.benchmark_group("reconcile");
    group.throughput(Throughput::Bits(BITS as u64)).sample_size(10);
    for rate in [0.01, 0.02, 0.05] {
        let alices = Bits::random(BITS, &mut rng);
        let bobs = alices.iter().map(|bit| bit ^ rng.random_bool(rate)).collect();
        let pair = [alices, bobs];
        let test_errors = (rate * TEST_BITS as f64) as usize;
        let mut measure = |name: String, reconciler, path, latency_level| {
            let setup = Setup {
                key_bits: BITS,
                test_bits: TEST_BITS,
                test_errors,
                seed: [0; 32],
                latency_level,
            };
            group.bench_function(BenchmarkId::new(name, rate), |timer| {
                timer.iter(|| local::run(reconciler, path, &setup, &pair).unwrap());
            });
        };
        for path in DecoderPath::available() {
            measure(
                format!("ldpc {}", path.name()),
                Reconciler::Ldpc,
                Some(path),
                LatencyLevel::LeastLeak,
            );
        }
        for latency_level in LatencyLevel::ALL {
            measure(
                format!("cascade haste {}", latency_level as u32),
                Reconciler::Cascade,
                None,
                latency_level,
            );
        }
    }
}

criterion_group!(benches, reconcilers);
criterion_main!(benches);
