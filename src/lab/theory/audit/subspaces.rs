//! All subspaces of one dimension, by their reduced echelon forms.

/// The Gaussian binomial coefficient.
pub(super) fn count_subspaces(length: usize, dimension: usize) -> f64 {
    let nonzero_words = |bits: usize| libm::exp2(bits as f64) - 1.0;
    (0..dimension)
        .fold(1.0, |count, row| count * nonzero_words(length - row) / nonzero_words(row + 1))
}

/// Visits a basis of each subspace, once.
pub(super) fn each_subspace(length: usize, dimension: usize, visit: &mut dyn FnMut(&[u32])) {
    extend(&mut Vec::new(), (1 << length) - 1, length, dimension, visit);
}

/// Adds `missing` rows whose lowest ones are below place `below`, with other ones only at `free`.
fn extend(
    rows: &mut Vec<u32>,
    free: u32,
    below: usize,
    missing: usize,
    visit: &mut dyn FnMut(&[u32]),
) {
    if missing == 0 {
        return visit(rows);
    }
    for place in missing - 1..below {
        let above = free >> (place + 1) << (place + 1);
        let subsets =
            std::iter::successors(Some(above), |&set| set.checked_sub(1).map(|less| less & above));
        for ones in subsets {
            rows.push(1 << place | ones);
            extend(rows, free ^ 1 << place, place, missing - 1, visit);
            rows.pop();
        }
    }
}
