//! What each reconciler leaks on seeded blocks. It also redraws `docs/reference/efficiency.svg`.

use rand::{RngExt, SeedableRng};

use qdistill_chart::Chart;
use qdistill_core::bits::Bits;
use qdistill_core::length::binary_entropy;
use qdistill_core::reconcile::{LatencyLevel, Reconciler, Setup, local};

const RATES: [f64; 7] = [0.001, 0.005, 0.01, 0.02, 0.05, 0.08, 0.1];
const VERIFICATION_BITS: usize = 55;

const METHODS: [(&str, Reconciler, LatencyLevel); 4] = [
    ("Cascade", Reconciler::Cascade, LatencyLevel::LeastLeak),
    ("LDPC", Reconciler::Ldpc, LatencyLevel::LeastLeak),
    ("Haste 1", Reconciler::Cascade, LatencyLevel::Balanced),
    ("Haste 2", Reconciler::Cascade, LatencyLevel::FewestRoundTrips),
];

/// Some blocks of one kind.
#[derive(Clone, Copy)]
struct Blocks {
    count: u64,
    bits: usize,
    rate: f64,
    test_bits: usize,
    test_rate: f64,
}

#[derive(Clone, Copy, Default)]
struct Cost {
    mean: f64,
    worst: f64,
    round_trips: f64,
}

pub fn print() {
    let usual =
        |rate| Blocks { count: 100, bits: 1_000_000, rate, test_bits: 30_000, test_rate: rate };
    println!("Efficiency: the mean, the worst in brackets, and the round trips.");
    println!("| Blocks | {} |", METHODS.map(|method| method.0).join(" | "));
    let costs = RATES.map(|rate| usual(rate).print("1e6 bits"));
    for rate in RATES {
        Blocks { count: 200, bits: 20_000, test_bits: 3000, ..usual(rate) }.print("2e4 bits");
    }
    Blocks { count: 1, bits: 100_000_000, ..usual(0.02) }.print("1e8 bits");
    Blocks { test_rate: 0.06, ..usual(0.02) }.print("1e6 bits, a test at 6%");
    for rate in [0.005, 0.02, 0.08] {
        Blocks { test_bits: 0, ..usual(rate) }.print("1e6 bits, no test");
    }

    let line = |(index, method): (usize, &(&str, _, _))| {
        let points = RATES.iter().zip(&costs).map(|(rate, row)| (100.0 * rate, row[index].mean));
        (method.0.into(), points.collect())
    };
    let chart = Chart {
        caption: [
            "Means of 100 blocks of a million bits.".into(),
            "1 is the Shannon limit.".into(),
        ],
        x_label: "Error rate (%)",
        x_is_logarithmic: true,
        y_label: "Efficiency",
        y_range: Some(1.0..=1.25),
        lines: METHODS.iter().enumerate().map(line).collect(),
        marked: None,
    };
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/efficiency.svg");
    std::fs::write(file, chart.to_svg()).unwrap();
}

impl Blocks {
    fn print(self, name: &str) -> [Cost; 4] {
        let mut costs = [Cost::default(); 4];
        for seed in 0..self.count {
            let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
            // Only the errors matter, so Alice's bits are zeros.
            let errors = (0..self.bits).map(|_| rng.random_bool(self.rate)).collect();
            let pair = [Bits::zeros(self.bits), errors];
            let test_errors =
                (0..self.test_bits).filter(|_| rng.random_bool(self.test_rate)).count();
            let key_bits = self.bits;
            let test_bits = self.test_bits;
            let seed = rng.random();
            for (&(_, reconciler, latency_level), cost) in METHODS.iter().zip(&mut costs) {
                let setup = Setup { key_bits, test_bits, test_errors, seed, latency_level };
                let found = local::run(reconciler, None, &setup, &pair).unwrap();
                let ideal = self.bits as f64 * binary_entropy(self.rate);
                let efficiency = (found.leak + VERIFICATION_BITS) as f64 / ideal;
                cost.mean += efficiency / self.count as f64;
                cost.worst = cost.worst.max(efficiency);
                cost.round_trips += found.round_trips as f64 / self.count as f64;
            }
        }
        let cell =
            |cost: Cost| format!("{:.3} ({:.3}), {:.0}", cost.mean, cost.worst, cost.round_trips);
        println!("| {name}, {}% | {} |", 100.0 * self.rate, costs.map(cell).join(" | "));
        costs
    }
}
