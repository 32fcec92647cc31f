//! The upper layers of the transforms, arranged to pass through memory once.

use super::transform::Subtransform;
use super::{Kernel, PACKED, Row, RowBuffer, THREAD_ROWS};
use crate::cores;

/// The points, as `height` lines of `width`. A transform runs down the columns, a narrow strip
/// at a time, and along the lines, so that both parts stay in cache. Only the height is truncated.
pub(super) struct Grid {
    height: usize,
    pub(super) width: usize,
    strip_width: usize,
}

impl Grid {
    /// Makes a grid of at least `points` points, and at most 1/16 more.
    pub(super) fn new(points: usize) -> Self {
        let width = (points.next_power_of_two() / 32).clamp(1, 4096);
        Self { height: points.div_ceil(width), width, strip_width: width.min(32) }
    }

    pub(super) fn rows(&self) -> usize {
        self.height * self.width
    }

    /// Starts turning the packed moments in `from` into weights.
    pub(super) fn weigh_columns<K: Kernel>(&self, kernel: K, from: &[u64], to: &mut [Row]) {
        let used = self.height * self.strip_width;
        self.for_strips(to, |column, _, strip| {
            self.spread(kernel, from, column, &mut strip[..used]);
            Subtransform::new(kernel, strip, 0, self.strip_width).weigh(used);
            used
        });
    }

    /// Starts turning the packed coefficients in `from` into values.
    pub(super) fn evaluate_columns<K: Kernel>(&self, kernel: K, from: &[u64], to: &mut [Row]) {
        let used = self.height * self.strip_width;
        let filled =
            from.len().div_ceil(PACKED * self.width).next_power_of_two() * self.strip_width;
        self.for_strips(to, |column, _, strip| {
            self.spread(kernel, from, column, &mut strip[..filled]);
            Subtransform::new(kernel, strip, 0, self.strip_width).evaluate(filled, used);
            used
        });
    }

    /// Finishes turning weights into their first `wanted` moments, in place.
    pub(super) fn measure_columns<K: Kernel>(&self, kernel: K, rows: &mut [Row], wanted: usize) {
        let used = self.height * self.strip_width;
        let wanted = wanted.div_ceil(self.width) * self.strip_width;
        self.for_strips(rows, |_, pieces, strip| {
            strip
                .chunks_mut(self.strip_width)
                .zip(pieces)
                .for_each(|(own, piece)| own.copy_from_slice(piece));
            Subtransform::new(kernel, strip, 0, self.strip_width).measure(used, wanted);
            wanted
        });
    }

    /// Calls `work` for each strip, with the strip's first column, its piece of each line, and a
    /// buffer for it. `work` returns the number of rows that it has left in the buffer, and those
    /// then replace the pieces.
    fn for_strips(
        &self,
        rows: &mut [Row],
        work: impl Fn(usize, &[&mut [Row]], &mut [Row]) -> usize + Sync,
    ) {
        let columns = (0..self.width).step_by(self.strip_width);
        let mut strips: Vec<_> =
            columns.map(|column| (column, Vec::with_capacity(self.height))).collect();
        for line in rows.chunks_mut(self.width) {
            strips
                .iter_mut()
                .zip(line.chunks_mut(self.strip_width))
                .for_each(|((_, pieces), piece)| pieces.push(piece));
        }
        let count = strips.len().div_ceil(cores::parts(self.rows(), THREAD_ROWS));
        cores::map(strips.chunks_mut(count), |strips| {
            let mut memory = RowBuffer::new(self.height.next_power_of_two() * self.strip_width);
            let strip = memory.rows();
            for (column, pieces) in strips {
                let made = work(*column, pieces, strip);
                pieces
                    .iter_mut()
                    .zip(strip[..made].chunks(self.strip_width))
                    .for_each(|(piece, own)| piece.copy_from_slice(own));
            }
        });
    }

    /// Fills the strip from `column` on with packed rows, and with zeros where they run out.
    fn spread<K: Kernel>(&self, kernel: K, packed: &[u64], column: usize, strip: &mut [Row]) {
        let packed = packed.as_chunks::<PACKED>().0;
        kernel.run(
            #[inline(always)]
            || {
                for (line, piece) in strip.chunks_mut(self.strip_width).enumerate() {
                    let source = packed.get(line * self.width + column..).unwrap_or_default();
                    let (filled, empty) = piece.split_at_mut(source.len().min(self.strip_width));
                    for (row, words) in filled.iter_mut().zip(source) {
                        *row = kernel.store(kernel.widen(words));
                    }
                    empty.fill([0; 8]);
                }
            },
        );
    }
}
