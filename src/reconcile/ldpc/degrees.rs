//! How many checks each column of a code takes part in.

/// A degree distribution. Shares are in thousandths, and the remaining columns have degree 3.
struct Profile {
    /// Rows for each column.
    rows: usize,
    /// Columns of degree 2 for each row.
    twos: usize,
    /// Share of the columns, and their degree.
    middle: (usize, usize),
    high: (usize, usize),
}

const PROFILES: [Profile; 4] = [
    Profile { rows: 10, twos: 0, middle: (1000, 4), high: (0, 4) },
    Profile { rows: 50, twos: 950, middle: (200, 6), high: (80, 16) },
    Profile { rows: 200, twos: 1100, middle: (200, 7), high: (80, 20) },
    Profile { rows: 450, twos: 950, middle: (170, 6), high: (90, 18) },
];

/// The degree of each column, rising. Between two profiles the distribution is interpolated.
pub(super) fn column_degrees(columns: usize, rows: usize) -> Vec<usize> {
    let ratio = (rows * 1000 / columns).clamp(PROFILES[0].rows, PROFILES[PROFILES.len() - 1].rows);
    let above = PROFILES.partition_point(|profile| profile.rows < ratio).max(1);
    let (low, high) = (&PROFILES[above - 1], &PROFILES[above]);
    let blend = |field: fn(&Profile) -> usize| {
        let span = high.rows - low.rows;
        (field(low) * (high.rows - ratio) + field(high) * (ratio - low.rows) + span / 2) / span
    };
    // A small base matrix has no room for heavy columns without short cycles.
    let heaviest = (rows / 3).max(4);
    let middle = (columns * blend(|p| p.middle.0) / 1000, blend(|p| p.middle.1).min(heaviest));
    let high = (columns * blend(|p| p.high.0) / 1000, blend(|p| p.high.1).min(heaviest));
    let light = columns.saturating_sub(middle.0 + high.0);
    let twos = (rows * blend(|p| p.twos) / 1000).min(light);
    let classes = [(twos, 2), (light - twos, 3), middle, high];
    let degrees =
        classes.into_iter().flat_map(|(count, degree)| std::iter::repeat_n(degree, count));
    degrees.take(columns).collect()
}
