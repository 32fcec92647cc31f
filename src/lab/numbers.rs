//! Numbers as they stand in text and on charts.

/// Writes a count with commas between its thousands.
pub(crate) fn grouped(count: u64) -> String {
    match count / 1000 {
        0 => count.to_string(),
        thousands => format!("{},{:03}", grouped(thousands), count % 1000),
    }
}

/// Rounds up to 1, 2 or 4 times a power of ten.
pub(crate) fn round_up(value: f64) -> f64 {
    let unit = 10f64.powf(value.log10().floor());
    [1.0, 2.0, 4.0]
        .into_iter()
        .map(|digit| digit * unit)
        .find(|&round| round >= value)
        .unwrap_or(10.0 * unit)
}
