//! Vectors that hold secrets.

use zeroize::{DefaultIsZeroes, Zeroizing};

/// Makes room for `more` items without leaving a copy in the old allocation.
pub(super) fn reserve<T: DefaultIsZeroes>(items: &mut Zeroizing<Vec<T>>, more: usize) {
    let needed = items.len() + more;
    if needed > items.capacity() {
        let mut larger = Vec::with_capacity(needed + needed / 2);
        larger.extend_from_slice(items);
        *items = Zeroizing::new(larger);
    }
}
