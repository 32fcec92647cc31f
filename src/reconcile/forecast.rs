//! What a block will cost each reconciler, by interpolation in measured figures.

use super::Reconciler;

/// The expected cost of reconciling one block.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Forecast {
    /// The leak, with 55 bits for verification, over n h(error rate).
    pub(crate) efficiency: f64,
    pub(crate) round_trips: f64,
    /// Both sides together, on the machine that `docs/reconciliation.md` names.
    pub(crate) cpu_seconds: f64,
}

/// The error rates of the tables' columns. Others are interpolated in the logarithm.
const RATES: [f64; 7] = [0.001, 0.005, 0.01, 0.02, 0.05, 0.08, 0.12];

const TABLE_BITS: f64 = 1e6;

/// Means for blocks of [`TABLE_BITS`], and how they change with the length.
struct Model {
    efficiency: [f64; 7],
    round_trips: [f64; 7],
    /// For each bit.
    nanoseconds: [f64; 7],
    /// The efficiency has a term of this over the root of the block's entropy.
    shortness: f64,
    /// The factors for blocks of each length in [`LENGTHS`].
    trips_by_length: [f64; 5],
    time_by_length: [f64; 5],
}

const LENGTHS: [f64; 5] = [2e4, TABLE_BITS, 3e6, 1e7, 1e8];

const LDPC: Model = Model {
    efficiency: [1.225, 1.134, 1.106, 1.09, 1.081, 1.073, 1.069],
    round_trips: [11.6, 11.2, 12.1, 12.8, 11.2, 10.1, 9.1],
    nanoseconds: [15.0, 16.0, 17.0, 17.0, 16.0, 18.0, 19.0],
    shortness: 2.8,
    trips_by_length: [0.7, 1.0, 1.1, 3.5, 3.5],
    time_by_length: [2.0, 1.0, 1.1, 1.2, 1.4],
};

const CASCADE: Model = Model {
    efficiency: [1.04, 1.04, 1.039, 1.043, 1.044, 1.058, 1.063],
    round_trips: [280.0, 180.0, 200.0, 175.0, 215.0, 125.0, 140.0],
    nanoseconds: [4.0, 4.5, 5.0, 6.0, 8.5, 12.0, 16.0],
    shortness: 1.8,
    trips_by_length: [0.7, 1.0, 1.0, 1.0, 1.05],
    time_by_length: [4.0, 1.0, 1.1, 1.3, 1.7],
};

impl Reconciler {
    /// An error rate outside 0.1% to 12% counts as the nearer of the two.
    pub(crate) fn forecast(self, key_bits: usize, error_rate: f64) -> Forecast {
        let model = match self {
            Self::Ldpc => &LDPC,
            Self::Cascade => &CASCADE,
        };
        let bits = key_bits.max(1) as f64;
        let rate = RATES[0].max(error_rate).min(RATES[RATES.len() - 1]);
        let entropy = -rate * libm::log2(rate) - (1.0 - rate) * libm::log2(1.0 - rate);
        let shortness = |bits: f64| model.shortness / libm::sqrt(bits * entropy);
        let at_rate = |table| interpolate(&RATES, table, rate);
        let at_length = |table| interpolate(&LENGTHS, table, bits);
        Forecast {
            efficiency: at_rate(&model.efficiency) + shortness(bits.min(TABLE_BITS))
                - shortness(TABLE_BITS),
            round_trips: at_rate(&model.round_trips) * at_length(&model.trips_by_length),
            cpu_seconds: at_rate(&model.nanoseconds) * at_length(&model.time_by_length) * bits
                / 1e9,
        }
    }
}

/// Linear in the logarithm of `x`, and level beyond the ends.
fn interpolate<const N: usize>(xs: &[f64; N], ys: &[f64; N], x: f64) -> f64 {
    let next = xs.partition_point(|&known| known < x).clamp(1, N - 1);
    let along = libm::log(x / xs[next - 1]) / libm::log(xs[next] / xs[next - 1]);
    ys[next - 1] + along.clamp(0.0, 1.0) * (ys[next] - ys[next - 1])
}
