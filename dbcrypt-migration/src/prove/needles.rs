//! The ways in which a key's values show inside other content.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use dbcrypt_core::Checksum;
use dbcrypt_core::cipher::format::{Kind, MAGIC, Storage};
use dbcrypt_core::database::{Column, Db};
use memchr::memmem;

use crate::plan::columns::EncryptedColumn;

/// Base64 is often broken into lines, and JSON then escapes the breaks.
const LINE_BREAKS: [&[u8]; 5] = [br"\n", br"\r", b"\n", b"\r", br"\"];

/// One spelling of a key's values.
struct Spelling {
    /// One of these is in every value, whatever its key. They are few, so most rows skip the needles.
    hints: Vec<Vec<u8>>,
    needles: Vec<Vec<u8>>,
    may_break_lines: bool,
}

fn prefixes(key: Checksum) -> [Vec<u8>; 2] {
    [Storage::Text, Storage::Binary].map(|storage| storage.key_prefix(key).into_bytes())
}

/// All but the plain text form. History triggers spell a binary column as hex or base64, and
/// sessions and queued jobs are often base64 as a whole.
fn spellings(key: Checksum) -> [Spelling; 3] {
    let prefixes = prefixes(key);
    let binary = &prefixes[1];
    let mut raw = Vec::from(Kind::ALL.map(|kind| Storage::Binary.prefix(key, kind)));
    // JSON and `bytea_output = escape` keep the bytes, and escape the kind.
    raw.push([&binary[..], br"\"].concat());
    let as_hex =
        prefixes.iter().flat_map(|prefix| [hex::encode(prefix), hex::encode_upper(prefix)]);
    // A line break leaves one half whole.
    let halves = |magic: Vec<u8>| <[_; 2]>::from(magic.split_at(magic.len() / 2)).map(Vec::from);
    [
        Spelling { hints: vec![binary.clone()], needles: raw, may_break_lines: false },
        Spelling {
            hints: vec![hex::encode(&MAGIC[..7]).into_bytes()],
            needles: as_hex.map(String::into_bytes).collect(),
            may_break_lines: false,
        },
        Spelling {
            hints: in_base64(MAGIC).into_iter().flat_map(halves).collect(),
            needles: prefixes.iter().flat_map(|prefix| in_base64(prefix)).collect(),
            may_break_lines: true,
        },
    ]
}

/// The characters that `bytes` alone decide, at each of the three offsets that they can have. Ours
/// never include `+` or `/`, so they are the same in the URL-safe alphabet.
fn in_base64(bytes: &[u8]) -> [Vec<u8>; 3] {
    [0, 1, 2].map(|offset: usize| {
        let encoded = STANDARD_NO_PAD.encode([&[0; 2][..offset], bytes].concat());
        encoded.as_bytes()[(offset * 8).div_ceil(6)..(offset + bytes.len()) * 8 / 6].into()
    })
}

/// SQL that holds for a cell that is a value of `key`, in one of these storages.
pub(super) fn starts_as_value(
    db: Db<'_>,
    column: &Column,
    storages: impl IntoIterator<Item = Storage>,
    key: Checksum,
) -> String {
    let test =
        |storage: Storage| db.values().starts_with(column, storage.key_prefix(key).as_bytes());
    storages.into_iter().map(test).collect::<Vec<_>>().join(" OR ")
}

/// The same for an encrypted column.
pub(super) fn is_value(db: Db<'_>, own: &EncryptedColumn, key: Checksum) -> String {
    starts_as_value(db, &own.column, own.storages(), key)
}

/// SQL that holds for a cell with a value of `key` anywhere in it.
pub(super) fn has_value(db: Db<'_>, column: &Column, key: Checksum, is_cataloged: bool) -> String {
    let any = |column: &Column, needles: &[Vec<u8>]| {
        let tests: Vec<_> =
            needles.iter().map(|needle| db.values().contains(column, needle)).collect();
        tests.join(" OR ")
    };
    let spelled = spellings(key).map(|Spelling { hints, needles, may_break_lines }| {
        let whole = may_break_lines.then(|| db.values().without(column, &LINE_BREAKS));
        format!(
            "({}) AND ({})",
            any(column, &hints),
            any(whole.as_ref().unwrap_or(column), &needles)
        )
    });
    let [text, _] = prefixes(key);
    // Search encrypted columns too: a value whose first bytes are damaged still needs its key.
    let text = if is_cataloged { &text[MAGIC.len()..] } else { &text };
    format!("{} OR {}", db.values().contains(column, text), spelled.join(" OR "))
}

/// Returns the same test as [`has_value`], for content that is at hand.
pub(super) fn finder(key: Checksum) -> impl Fn(&[u8]) -> bool {
    let ([text, _], spellings) = (prefixes(key), spellings(key));
    let needles: Vec<_> = spellings.into_iter().flat_map(|own| own.needles).chain([text]).collect();
    move |content| {
        let mut whole = Vec::with_capacity(content.len());
        let mut rest = content;
        while let [first, after @ ..] = rest {
            let unbroken = LINE_BREAKS.iter().find_map(|sequence| rest.strip_prefix(*sequence));
            whole.extend(unbroken.is_none().then_some(first));
            rest = unbroken.unwrap_or(after);
        }
        needles
            .iter()
            .any(|needle| [content, &whole].iter().any(|text| memmem::find(text, needle).is_some()))
    }
}
