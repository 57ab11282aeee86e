//! The ways in which a key's values show inside other content, as SQL.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use dbcrypt_core::Checksum;
use dbcrypt_core::cipher::format::{Kind, MAGIC, Storage};
use dbcrypt_core::database::{Column, Db};

use crate::plan::columns::EncryptedColumn;

fn any(patterns: impl IntoIterator<Item = Vec<u8>>, test: impl Fn(&[u8]) -> String) -> String {
    patterns.into_iter().map(|pattern| test(&pattern)).collect::<Vec<_>>().join(" OR ")
}

/// Holds for a cell that is a value of `key`.
pub(super) fn is_value(db: Db<'_>, own: &EncryptedColumn, key: Checksum) -> String {
    let prefixes = own.storages().into_iter().map(|storage| storage.key_prefix(key).into_bytes());
    any(prefixes, |prefix| db.values().starts_with(&own.column, prefix))
}

/// Holds for a cell with a value of `key` anywhere in it.
pub(super) fn has_value(db: Db<'_>, column: &Column, key: Checksum, is_cataloged: bool) -> String {
    let contains = |needle: &[u8]| db.values().contains(column, needle);
    let [text, binary] =
        [Storage::Text, Storage::Binary].map(|storage| storage.key_prefix(key).into_bytes());
    let mut raw = Vec::from(Kind::ALL.map(|kind| Storage::Binary.prefix(key, kind)));
    // JSON and `bytea_output = escape` keep the bytes, and escape the kind.
    raw.push([&binary[..], br"\"].concat());
    // History triggers spell a binary column, whatever it holds, as hex or, in MySQL's JSON, as base64.
    let as_hex = [&binary, &text]
        .into_iter()
        .flat_map(|prefix| [hex::encode(prefix), hex::encode_upper(prefix)]);
    let as_base64 = [&binary[..15], &text[..18]].map(|prefix| STANDARD.encode(prefix));
    // Test each group's common part first, so that most rows skip the other tests.
    let groups = [
        (binary.clone(), raw),
        (hex::encode(&MAGIC[..7]).into_bytes(), as_hex.map(String::into_bytes).collect()),
        (STANDARD.encode(&MAGIC[..6]).into_bytes(), as_base64.map(String::into_bytes).into()),
    ];
    let groups = groups
        .map(|(common, needles)| format!("{} AND ({})", contains(&common), any(needles, contains)));
    // Search encrypted columns too: a value whose first bytes are damaged still needs its key.
    let text = if is_cataloged { &text[MAGIC.len()..] } else { &text };
    format!("{} OR {}", contains(text), groups.join(" OR "))
}
