//! How a `lowercase` field is folded. It is part of the stored format.

/// The text in lower case, if that is another text.
pub fn folded(plaintext: &[u8]) -> Option<Vec<u8>> {
    let text = str::from_utf8(plaintext).ok()?;
    Some(text.to_lowercase()).filter(|folded| folded != text).map(Into::into)
}
