//! The ways in which programs print one bit.

pub(super) fn is_bit(byte: &u8) -> bool {
    byte & !1 == b'0'
}

/// Reads one bit as programs print it: `1`, `1.`, `1.000e+00`, `True`, `np.int64(1)` or `np.True_`.
pub(super) fn spelled_bit(word: &[u8]) -> Option<bool> {
    let word = match word.strip_prefix(b"np.") {
        Some([inner @ .., b'_']) => inner,
        Some([call @ .., b')']) => call.splitn(2, |&byte| byte == b'(').nth(1)?,
        _ => word,
    };
    match word {
        [digit, tail @ ..] if is_bit(digit) => changes_nothing(tail).then_some(digit & 1 == 1),
        [b'-', b'0', tail @ ..] => changes_nothing(tail).then_some(false),
        _ if word.eq_ignore_ascii_case(b"true") => Some(true),
        _ => word.eq_ignore_ascii_case(b"false").then_some(false),
    }
}

/// Whether a number's fraction and exponent are both zero or absent.
fn changes_nothing(tail: &[u8]) -> bool {
    let zeros = |digits: &[u8]| digits.iter().take_while(|&&byte| byte == b'0').count();
    let exponent = tail.strip_prefix(b".").map_or(tail, |fraction| &fraction[zeros(fraction)..]);
    match exponent {
        [] => true,
        [b'e' | b'E', b'+' | b'-', digits @ ..] | [b'e' | b'E', digits @ ..] => {
            !digits.is_empty() && zeros(digits) == digits.len()
        }
        _ => false,
    }
}
