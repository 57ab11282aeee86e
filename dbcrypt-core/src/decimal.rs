//! Numbers of a fixed width, in decimal.

/// Fills `digits` with `number`, after leading zeros. Returns whether it fits.
pub(crate) fn spell(digits: &mut [u8], mut number: usize) -> bool {
    for digit in digits.iter_mut().rev() {
        (*digit, number) = (b'0' + (number % 10) as u8, number / 10);
    }
    number == 0
}
