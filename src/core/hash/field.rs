//! The families that multiply in a field. The caller has checked the lengths.

use super::polynomial::{Polynomial, Word};
use crate::bits::{Bits, Builder, SecretBits, WipedBytes};
use crate::gf2::{BitRange, Field, Path};

/// Computes the family `finite-field`: the first `rows` bits of a x + b. The seed is a, and then
/// those bits of b.
pub(super) fn affine(path: Path, input: &Bits, seed: &Bits, rows: usize) -> SecretBits {
    let field = Field::at_least(input.len());
    let (a, b) = BitRange::from(seed).split_at(field.degree());
    b.added_to(field.product(path, a, input.into(), rows))
}

/// Computes the family `dual-polynomial`: the first `rows` input bits plus (r z, r^2 z, ...), where
/// z is the rest of the input and r is the seed.
pub(super) fn dual_polynomial(path: Path, input: &Bits, seed: &Bits, rows: usize) -> SecretBits {
    let (head, z) = BitRange::from(input).split_at(rows);
    let field = Field::at_least(z.len());
    let mut term = z.to_secret();
    let mut terms = Builder::with_capacity(rows);
    while terms.len() < rows {
        let len = field.degree().min(rows - terms.len());
        term = field.product(path, seed.into(), term.expose().into(), len);
        terms.push_range(term.expose(), 0..len);
    }
    head.added_to(terms.finish().into())
}

/// Computes the family `polynomial`: the sum of x_i r^(L+1-i) over the input's L pieces of `rows`
/// bits, where r is the seed.
pub(super) fn polynomial(path: Path, input: &Bits, seed: &Bits, rows: usize) -> SecretBits {
    if let Ok(key) = Word::try_from(seed.to_packed())
        && rows == 8 * key.len()
    {
        let hash = Polynomial::new(&key).hash_with(&WipedBytes::from(input.to_packed()));
        return Bits::from_packed_prefix(&*hash, rows).into();
    }
    let field = Field::at_least(rows);
    BitRange::from(input).pieces(rows).fold(Bits::zeros(rows).into(), |sum, piece| {
        field.product(path, seed.into(), piece.added_to(sum).expose().into(), rows)
    })
}
