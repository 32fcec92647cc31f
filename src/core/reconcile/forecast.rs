//! Forecasting what a block will cost with each reconciler, by interpolating measured figures.

use super::{Forecast, LatencyLevel, Reconciler};
use crate::length::binary_entropy;

/// The error rates of the tables' columns. Other rates are interpolated in the logarithm.
const RATES: [f64; 7] = [0.001, 0.005, 0.01, 0.02, 0.05, 0.08, 0.12];

const TABLE_BITS: f64 = 1e6;

/// One reconciler's mean costs for blocks of [`TABLE_BITS`] bits, and how they change with the
/// length.
struct Model {
    efficiency: [f64; 7],
    round_trips: [f64; 7],
    /// The CPU time for each bit.
    nanoseconds: [f64; 7],
    /// The efficiency has a term that is this number divided by the square root of the block's
    /// entropy.
    shortness: f64,
    /// The factors for blocks of each length in [`LENGTHS`].
    trips_by_length: [f64; 5],
    time_by_length: [f64; 5],
    bytes_by_length: [f64; 5],
    /// For each latency level, what it adds to the efficiency, and its factor for the round trips.
    by_latency_level: [(f64, f64); 3],
}

const LENGTHS: [f64; 5] = [2e4, TABLE_BITS, 3e6, 1e7, 1e8];

const LDPC: Model = Model {
    efficiency: [1.218, 1.126, 1.101, 1.087, 1.085, 1.075, 1.07],
    round_trips: [13.3, 12.6, 13.2, 13.9, 11.5, 10.4, 9.5],
    nanoseconds: [17.9, 15.2, 16.4, 16.7, 12.3, 13.2, 15.6],
    shortness: 3.6,
    trips_by_length: [0.85, 1.0, 1.0, 1.0, 1.0],
    time_by_length: [1.6, 1.0, 1.2, 1.4, 1.7],
    bytes_by_length: [8.0, 8.0, 8.0, 4.2, 3.0],
    by_latency_level: [(0.0, 1.0); 3],
};

const CASCADE: Model = Model {
    efficiency: [1.053, 1.038, 1.037, 1.041, 1.041, 1.052, 1.058],
    round_trips: [179.8, 199.0, 226.0, 196.1, 244.2, 228.9, 157.9],
    nanoseconds: [3.2, 3.3, 3.7, 4.9, 5.1, 7.3, 8.9],
    shortness: 1.6,
    trips_by_length: [0.8, 1.0, 1.05, 1.05, 1.05],
    time_by_length: [5.0, 1.0, 1.0, 1.1, 1.4],
    bytes_by_length: [4.0, 2.2, 2.0, 2.0, 2.0],
    by_latency_level: [(0.0, 1.0), (0.012, 0.49), (0.042, 0.27)],
};

impl Reconciler {
    /// Forecasts the cost of one block. An error rate outside 0.1% to 12% counts as the nearer of
    /// the two.
    #[doc(hidden)]
    pub fn forecast(
        self,
        key_bits: usize,
        error_rate: f64,
        latency_level: LatencyLevel,
    ) -> Forecast {
        let model = self.model();
        let bits = key_bits.max(1) as f64;
        let rate = RATES[0].max(error_rate).min(RATES[RATES.len() - 1]);
        let entropy = binary_entropy(rate);
        let shortness = |bits: f64| model.shortness / libm::sqrt(bits * entropy);
        let at_rate = |table| interpolate(&RATES, table, rate);
        let at_length = |table| interpolate(&LENGTHS, table, bits);
        let (extra_leak, fewer_trips) = model.by_latency_level[latency_level as usize];
        Forecast {
            efficiency: at_rate(&model.efficiency) + shortness(bits.min(TABLE_BITS))
                - shortness(TABLE_BITS)
                + extra_leak,
            round_trips: at_rate(&model.round_trips)
                * at_length(&model.trips_by_length)
                * fewer_trips,
            cpu_seconds: at_rate(&model.nanoseconds) * at_length(&model.time_by_length) * bits
                / 1e9,
        }
    }

    /// Estimates the bytes of memory that Bob needs for a block while he waits for an answer. It is
    /// never 0. Alice needs less.
    #[doc(hidden)]
    pub fn bytes(self, key_bits: usize) -> u64 {
        let bits = key_bits.max(1) as f64;
        (interpolate(&LENGTHS, &self.model().bytes_by_length, bits) * bits) as u64
    }

    fn model(self) -> &'static Model {
        match self {
            Self::Ldpc => &LDPC,
            Self::Cascade => &CASCADE,
        }
    }
}

/// Interpolates linearly in the logarithm of `x`. Beyond the ends the result is constant.
fn interpolate<const N: usize>(xs: &[f64; N], ys: &[f64; N], x: f64) -> f64 {
    let next = xs.partition_point(|&known| known < x).clamp(1, N - 1);
    let along = libm::log(x / xs[next - 1]) / libm::log(xs[next] / xs[next - 1]);
    ys[next - 1] + along.clamp(0.0, 1.0) * (ys[next] - ys[next - 1])
}
