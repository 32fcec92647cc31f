//! The upper layers of the transforms, arranged to pass through memory once.

use super::transform::Block;
use super::{Kernel, PACKED, Row};

/// The points, as `height` lines of `width`. A transform runs down the columns, a narrow strip
/// at a time, and along the lines, so that both parts stay in cache. Only the height is truncated.
pub(super) struct Grid {
    height: usize,
    pub(super) width: usize,
    strip_width: usize,
}

impl Grid {
    /// At most 1/16 more than `points`.
    pub(super) fn new(points: usize) -> Self {
        let width = (points.next_power_of_two() / 32).clamp(1, 4096);
        Self { height: points.div_ceil(width), width, strip_width: width.min(32) }
    }

    pub(super) fn rows(&self) -> usize {
        self.height * self.width
    }

    pub(super) fn strip_rows(&self) -> usize {
        self.height.next_power_of_two() * self.strip_width
    }

    /// Starts turning the packed moments in `from` into weights.
    pub(super) fn weigh_columns<K: Kernel>(
        &self,
        kernel: K,
        from: &[u64],
        strip: &mut [Row],
        to: &mut [Row],
    ) {
        let used = self.height * self.strip_width;
        for column in self.columns() {
            self.spread(kernel, from, column, &mut strip[..used]);
            Block::new(kernel, strip, 0, self.strip_width).weigh(used);
            self.scatter(&strip[..used], column, to);
        }
    }

    /// Starts turning the packed coefficients in `from` into values.
    pub(super) fn evaluate_columns<K: Kernel>(
        &self,
        kernel: K,
        from: &[u64],
        strip: &mut [Row],
        to: &mut [Row],
    ) {
        let used = self.height * self.strip_width;
        let filled =
            from.len().div_ceil(PACKED * self.width).next_power_of_two() * self.strip_width;
        for column in self.columns() {
            self.spread(kernel, from, column, &mut strip[..filled]);
            Block::new(kernel, strip, 0, self.strip_width).evaluate(filled, used);
            self.scatter(&strip[..used], column, to);
        }
    }

    /// Finishes turning weights into their first `wanted` moments, in place.
    pub(super) fn measure_columns<K: Kernel>(
        &self,
        kernel: K,
        rows: &mut [Row],
        strip: &mut [Row],
        wanted: usize,
    ) {
        let used = self.height * self.strip_width;
        let wanted = wanted.div_ceil(self.width) * self.strip_width;
        for column in self.columns() {
            for (piece, line) in strip.chunks_mut(self.strip_width).zip(rows.chunks(self.width)) {
                piece.copy_from_slice(&line[column..][..self.strip_width]);
            }
            Block::new(kernel, strip, 0, self.strip_width).measure(used, wanted);
            self.scatter(&strip[..wanted], column, rows);
        }
    }

    fn columns(&self) -> impl Iterator<Item = usize> + use<> {
        (0..self.width).step_by(self.strip_width)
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

    fn scatter(&self, strip: &[Row], column: usize, rows: &mut [Row]) {
        for (piece, line) in strip.chunks(self.strip_width).zip(rows.chunks_mut(self.width)) {
            line[column..][..self.strip_width].copy_from_slice(piece);
        }
    }
}
