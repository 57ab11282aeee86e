//! Tells whether stored text could be a hash of any scheme, known or not. If `plaintext` matched such
//! a value, a leaked table of hashes would be a table of passwords.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

/// 128 bits in base64.
const SHORTEST_DIGEST: usize = 22;

pub(crate) fn could_be_a_hash(stored: &str) -> bool {
    let text = stored.trim();
    let is_tagged = text.len() >= 20
        && (text.matches('$').count() >= 2
            || text.starts_with("$argon2")
            || text.starts_with("$2")
            || text.starts_with('{') && text.contains('}'));
    is_tagged
        || text.starts_with("dbcrypt-")
        || has_hex_digest(text)
        || has_padded_digest(text)
        || has_random_run(text)
}

/// Sixteen digits count too: MySQL's and Oracle's old hashes have that many.
fn has_hex_digest(text: &str) -> bool {
    let longest = text.split(|c: char| !c.is_ascii_hexdigit()).map(str::len).max().unwrap_or(0);
    longest >= 31
        || longest == 16 && text.len() == 16 && !text.bytes().all(|byte| byte.is_ascii_digit())
}

fn has_padded_digest(text: &str) -> bool {
    text.split(':').filter(|part| part.ends_with('=')).any(|part| {
        STANDARD_NO_PAD
            .decode(part.trim_end_matches('='))
            .is_ok_and(|bytes| [16, 20, 32, 64].contains(&bytes.len()))
    })
}

/// Whatever its scheme, a hash has a digest in it: a long run in some base64, of which about half is
/// capitals and digits. Words have fewer.
fn has_random_run(text: &str) -> bool {
    // A password manager makes such a word too, so it counts only at the length of a digest.
    let is_one_word = text.bytes().all(|byte| byte.is_ascii_alphanumeric());
    if is_one_word && !matches!(text.len(), 22 | 27 | 38 | 43..) {
        return false;
    }
    let runs = text.split(|c: char| !c.is_ascii_alphanumeric() && !"+/._-".contains(c));
    runs.filter(|run| run.len() >= SHORTEST_DIGEST).any(|run| {
        run.bytes().filter(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit()).count() * 4
            >= run.len()
    })
}
