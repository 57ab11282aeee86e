//! Text files as editors save them, to ASCII-compatible bytes and back without changing a byte.

use zeroize::Zeroizing;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encoding {
    /// UTF-8 or a legacy code page; both spell ASCII as ASCII.
    Bytes,
    Utf16Le,
    Utf16Be,
}

/// Transcodes UTF-16 to UTF-8 and leaves other bytes alone. A byte-order mark is kept.
pub(crate) fn to_bytes(file: &[u8]) -> Result<(Encoding, Zeroizing<Vec<u8>>), &'static str> {
    let (encoding, unit): (_, fn([u8; 2]) -> u16) = match file {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err("is UTF-32 or binary; save it as UTF-8 or UTF-16");
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => (Encoding::Utf16Le, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => (Encoding::Utf16Be, u16::from_be_bytes),
        _ => return Ok((Encoding::Bytes, Zeroizing::new(file.to_vec()))),
    };
    const BROKEN: &str = "starts as UTF-16 but is not; save it in one encoding";
    let (pairs, []) = file.as_chunks() else { return Err(BROKEN) };
    let mut bytes = Zeroizing::new(Vec::with_capacity(file.len() * 2));
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        bytes.extend(decoded.map_err(|_| BROKEN)?.encode_utf8(&mut [0; 4]).bytes());
    }
    Ok((encoding, bytes))
}

/// The inverse of [`to_bytes`].
pub(crate) fn from_bytes(encoding: Encoding, bytes: &[u8]) -> Zeroizing<Vec<u8>> {
    let unit = match encoding {
        Encoding::Bytes => return Zeroizing::new(bytes.to_vec()),
        Encoding::Utf16Le => u16::to_le_bytes,
        Encoding::Utf16Be => u16::to_be_bytes,
    };
    Zeroizing::new(String::from_utf8_lossy(bytes).encode_utf16().flat_map(unit).collect())
}
