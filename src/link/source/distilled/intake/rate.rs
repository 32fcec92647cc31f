//! The rate at which batches have lately come.

/// The time constant of the moving average.
const SECONDS: f64 = 10.0;

#[derive(Default)]
pub(super) struct Rate {
    /// The bits that have come, each weighted down exponentially with its age.
    bits: f64,
    updated_ms: u64,
}

impl Rate {
    pub(super) fn count(&mut self, bits: usize, now: u64) {
        self.bits = self.at(now) * SECONDS + bits as f64;
        self.updated_ms = now;
    }

    /// Gives the rate in bits a second.
    pub(super) fn at(&self, now: u64) -> f64 {
        let age = now.saturating_sub(self.updated_ms) as f64 / 1000.0;
        self.bits * libm::exp(-age / SECONDS) / SECONDS
    }
}
