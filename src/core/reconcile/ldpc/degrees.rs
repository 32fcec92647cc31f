//! How many checks each column of a code takes part in.

use std::iter::repeat_n;

/// A degree distribution. Shares are in thousandths, and the remaining columns have degree 3.
struct Profile {
    /// The number of rows for every thousand columns.
    rows: usize,
    /// The number of columns of degree 2 for every thousand rows.
    twos: usize,
    /// The share of the columns that have the middle degree, and that degree. `high` is the same
    /// for the high degree.
    middle: (usize, usize),
    high: (usize, usize),
}

/// The degree distributions, which a search with the real decoder has found; see
/// `docs/internals/reconciliation.md`.
const PROFILES: [Profile; 9] = [
    Profile { rows: 4, twos: 0, middle: (600, 4), high: (400, 6) },
    Profile { rows: 13, twos: 550, middle: (340, 7), high: (150, 18) },
    Profile { rows: 48, twos: 800, middle: (310, 9), high: (76, 24) },
    Profile { rows: 85, twos: 900, middle: (240, 10), high: (75, 24) },
    Profile { rows: 143, twos: 1100, middle: (220, 9), high: (64, 24) },
    Profile { rows: 205, twos: 1020, middle: (150, 9), high: (60, 18) },
    Profile { rows: 273, twos: 960, middle: (80, 10), high: (70, 14) },
    Profile { rows: 372, twos: 960, middle: (42, 10), high: (64, 17) },
    Profile { rows: 446, twos: 880, middle: (25, 9), high: (62, 13) },
];

/// Returns the degree of each column, in rising order. Between two profiles the distribution is
/// interpolated.
pub(super) fn column_degrees(columns: usize, rows: usize) -> Vec<usize> {
    let ratio = (rows * 1000 / columns).clamp(PROFILES[0].rows, PROFILES[PROFILES.len() - 1].rows);
    let next = PROFILES.partition_point(|profile| profile.rows < ratio).max(1);
    let below = &PROFILES[next - 1];
    let above = &PROFILES[next];
    let blend = |field: fn(&Profile) -> usize| {
        let span = above.rows - below.rows;
        let sum = field(below) * (above.rows - ratio) + field(above) * (ratio - below.rows);
        (sum + span / 2) / span
    };
    // A small base matrix has no room for heavy columns without short cycles.
    let heaviest = (rows / 3).max(4);
    let middle = (columns * blend(|p| p.middle.0) / 1000, blend(|p| p.middle.1).min(heaviest));
    let high = (columns * blend(|p| p.high.0) / 1000, blend(|p| p.high.1).min(heaviest));
    let light = columns.saturating_sub(middle.0 + high.0);
    let twos = (rows * blend(|p| p.twos) / 1000).min(light);
    let classes = [(twos, 2), (light - twos, 3), middle, high];
    let degrees = classes.into_iter().flat_map(|(count, degree)| repeat_n(degree, count));
    degrees.take(columns).collect()
}
