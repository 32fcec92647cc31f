//! The butterflies of Lin, Chung and Han's additive FFT, their transposes, and their truncation.
//!
//! Coefficients and moments are in the novel basis (see `basis`).

use super::{Kernel, Row, field};

/// The transform from coefficients to values.
pub(super) const EVALUATE: u8 = 0;
/// The transform from weights to moments, which is the transpose of [`EVALUATE`].
pub(super) const MEASURE: u8 = 1;
/// The transform from moments to weights, which is the inverse of [`MEASURE`].
pub(super) const WEIGH: u8 = 2;

/// Runs of up to this many rows fit the first-level cache, and are swept layer by layer.
const SWEPT_ROWS: usize = 256;

/// The part of a transform that works on one run of points. The run's size is a power of two, and
/// it is the run number `index` of that size.
///
/// Each point has `unit` rows, which are transformed independently. Counts in arguments are of
/// rows, and are multiples of `unit`.
pub(super) struct Subtransform<'a, K> {
    kernel: K,
    rows: &'a mut [Row],
    index: usize,
    unit: usize,
}

impl<'a, K: Kernel> Subtransform<'a, K> {
    pub(super) fn new(kernel: K, rows: &'a mut [Row], index: usize, unit: usize) -> Self {
        Self { kernel, rows, index, unit }
    }

    /// Applies the transform `STEP` to all the points.
    pub(super) fn whole<const STEP: u8>(&mut self) {
        if self.rows.len() <= SWEPT_ROWS.max(self.unit) {
            return self.sweep::<STEP>();
        }
        if STEP != MEASURE {
            self.top_layer::<STEP>();
        }
        self.halves().iter_mut().for_each(Subtransform::whole::<STEP>);
        if STEP == MEASURE {
            self.top_layer::<STEP>();
        }
    }

    /// Computes the first `wanted` values of the polynomial in the first `filled` rows. `filled`
    /// must be a power of two.
    pub(super) fn evaluate(&mut self, filled: usize, wanted: usize) {
        // While the upper half is zero, a butterfly only copies.
        for start in (0..wanted).step_by(filled).rev() {
            if start > 0 {
                self.rows.copy_within(..filled, start);
            }
            let index = (self.index * self.rows.len() + start) / filled;
            let mut copy =
                Subtransform::new(self.kernel, &mut self.rows[start..][..filled], index, self.unit);
            copy.prefix::<EVALUATE>(filled.min(wanted - start));
        }
    }

    /// Computes the weights on the first `used` points that have the moments in the first `used`
    /// rows.
    pub(super) fn weigh(&mut self, used: usize) {
        self.extend_moments(used);
        self.prefix::<WEIGH>(used);
    }

    /// Computes the first `wanted` moments of the weights in the first `used` rows.
    pub(super) fn measure(&mut self, used: usize, wanted: usize) {
        let half = self.rows.len() / 2;
        if used.min(wanted) == self.rows.len() {
            return self.whole::<MEASURE>();
        }
        let [mut low, mut high] = self.halves();
        low.measure(used.min(half), wanted.min(half));
        if used > half {
            high.measure(used - half, wanted.min(half));
        } else {
            high.rows.fill([0; 8]);
        }
        if wanted > half {
            self.top_layer::<MEASURE>();
        } else if used > half {
            add_scaled(low.kernel, &mut low.rows[..wanted], 1, high.rows);
        }
    }

    /// Computes the first `wanted` outputs of a transform that starts from the top layer.
    fn prefix<const STEP: u8>(&mut self, wanted: usize) {
        let half = self.rows.len() / 2;
        if wanted == self.rows.len() {
            return self.whole::<STEP>();
        }
        self.top_layer::<STEP>();
        let [mut low, mut high] = self.halves();
        low.prefix::<STEP>(wanted.min(half));
        if wanted > half {
            high.prefix::<STEP>(wanted - half);
        }
    }

    /// Fills in the moments after the first `used`, in such a way that the weights after the first
    /// `used` vanish.
    fn extend_moments(&mut self, used: usize) {
        if used == self.rows.len() {
            return;
        }
        let kernel = self.kernel;
        let half = self.rows.len() / 2;
        let twiddle = self.twiddle();
        // The upper points have the moments high + twiddle * low.
        let [mut low, mut high] = self.halves();
        if used > half {
            add_scaled(kernel, &mut high.rows[..used - half], twiddle, low.rows);
            high.extend_moments(used - half);
        } else {
            low.extend_moments(used);
            high.rows.fill([0; 8]);
        }
        add_scaled(kernel, high.rows, twiddle, low.rows);
    }

    fn halves(&mut self) -> [Subtransform<'_, K>; 2] {
        let (low, high) = self.rows.split_at_mut(self.rows.len() / 2);
        [(low, 0), (high, 1)].map(|(rows, side)| {
            Subtransform::new(self.kernel, rows, 2 * self.index + side, self.unit)
        })
    }

    /// Returns the factor of the top layer's butterflies. In a Cantor basis it does not depend on
    /// the size of the run.
    fn twiddle(&self) -> u64 {
        field::point(2 * self.index)
    }

    fn top_layer<const STEP: u8>(&mut self) {
        let kernel = self.kernel;
        let twiddle = self.twiddle();
        kernel.run(
            #[inline(always)]
            || butterflies::<K, STEP>(kernel, self.rows, twiddle),
        );
    }

    fn sweep<const STEP: u8>(&mut self) {
        let Self { kernel, index, unit, .. } = *self;
        let rows = &mut *self.rows;
        let layers = (rows.len() / unit).ilog2();
        kernel.run(
            #[inline(always)]
            || {
                for layer in 0..layers {
                    let depth = if STEP == MEASURE { layers - 1 - layer } else { layer };
                    let size = rows.len() >> depth;
                    for (offset, block) in rows.chunks_exact_mut(size).enumerate() {
                        let twiddle = field::point(2 * ((index << depth) + offset));
                        butterflies::<K, STEP>(kernel, block, twiddle);
                    }
                }
            },
        );
    }
}

#[inline(always)]
fn butterflies<K: Kernel, const STEP: u8>(kernel: K, rows: &mut [Row], twiddle: u64) {
    let (low, high) = rows.split_at_mut(rows.len() / 2);
    let (first, second) = if STEP == EVALUATE { (low, high) } else { (high, low) };
    for (first, second) in first.iter_mut().zip(second) {
        let mut a = kernel.load(first);
        let mut b = kernel.load(second);
        if STEP == MEASURE {
            b = kernel.add(a, b);
        }
        if twiddle != 0 {
            a = kernel.add_scaled(a, twiddle, b);
        }
        if STEP != MEASURE {
            b = kernel.add(a, b);
        }
        *first = kernel.store(a);
        *second = kernel.store(b);
    }
}

fn add_scaled<K: Kernel>(kernel: K, sums: &mut [Row], factor: u64, rows: &[Row]) {
    if factor == 0 {
        return;
    }
    kernel.run(
        #[inline(always)]
        || {
            for (sum, row) in sums.iter_mut().zip(rows) {
                let a = kernel.load(sum);
                let b = kernel.load(row);
                let total =
                    if factor == 1 { kernel.add(a, b) } else { kernel.add_scaled(a, factor, b) };
                *sum = kernel.store(total);
            }
        },
    );
}
