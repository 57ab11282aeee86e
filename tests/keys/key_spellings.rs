use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD};
use dbcrypt::{Key, KeySource, Keyring};
use proptest::prelude::*;

use crate::prelude::*;

/// Two different keys whose checksum is 8eb713c.
pub const TWINS: [&str; 2] = [
    "0000000000000000000000000000000000000000000000000000000000001211",
    "000000000000000000000000000000000000000000000000000000000000339f",
];

const A: &str = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=";
const B: &str = "4OHi4+Tl5ufo6err7O3u7/Dx8vP09fb3+Pn6+/z9/v8=";

fn names(keyring: Keyring) -> String {
    format!("{:?}", keyring.checksums())
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn every_way_of_pasting_a_key_works(bytes: [u8; 32], before in "[ \t\n]{0,2}[\"']?", after in "[\"']?,?[ \r\n]{0,2}") {
        let base64 = [STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD].map(|engine| engine.encode(bytes));
        for spelling in base64.into_iter().chain([hex::encode(bytes), hex::encode_upper(bytes)]) {
            let keyring: Keyring = format!("{before}{spelling}{after}").parse().unwrap();
            prop_assert_eq!(keyring.first().expose_base64(), STANDARD.encode(bytes));
            prop_assert_eq!(keyring.checksums(), [Key::from_bytes(&bytes).checksum()]);
        }
    }

    #[test]
    fn an_error_never_echoes_its_input(text in "[A-Za-z0-9+/=!é]{16,70}") {
        if let Err(error) = format!("{A},{text}").parse::<Keyring>() {
            let shown = format!("{error} {error:?}");
            prop_assert!(shown.contains("key 2") && !shown.contains(&text) && !shown.contains(&A[..10]));
        }
    }
}

#[test]
fn lists_keep_their_order() {
    for list in [
        format!("{B},{A}"),
        format!("\"{B}, {A}\"\n"),
        format!("'{B}','{A}',"),
        format!("{B}\n{A}\n{B}"),
        format!("[\n  \"{B}\", // new\n  \"{A}\", // old\n]"),
        format!("/* Two\n keys. */\n[\"{B}\" /* new */, \"{A}\"]"),
        format!("{{\"keys\": [\"{B}\", \"{A}\",],}}"),
        format!("```json\n[\"{B}\", \"{A}\"]\n```\n"),
    ] {
        assert_eq!(names(list.parse().unwrap()), "[9432c1a, 630dcd2]");
    }
}

#[test]
fn a_bad_key_is_named_by_position_and_cause() {
    for (list, parts) in [
        (String::new(), ["empty", "no key"]),
        (" ,\n".into(), ["empty", "no key"]),
        (format!(",{A}"), ["key 1", "is empty"]),
        (format!("{A},,{B}"), ["key 2", "is empty"]),
        (format!("{A},{}", &B[..24]), ["key 2", "18 bytes"]),
        (format!("{A},{}", &B[..42]), ["key 2", "31 bytes"]),
        ("ab".repeat(16), ["key 1", "32 hex digits"]),
        ("a".repeat(63), ["key 1", "63 hex digits"]),
        (format!("{A} {B}"), ["key 1", "neither base64 nor hex"]),
        (TWINS.join(","), ["key 2", "same checksum"]),
    ] {
        assert_fails(list.parse::<Keyring>(), &parts);
    }
}

/// A text as editors save it.
pub fn encodings(text: &str) -> Vec<Vec<u8>> {
    let mut files = Vec::new();
    for ending in ["\n", "\r\n", "\r"] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{}", text.replace('\n', ending));
            files.extend(
                [u16::to_le_bytes, u16::to_be_bytes]
                    .map(|unit| text.encode_utf16().flat_map(unit).collect()),
            );
            files.push(text.into_bytes());
        }
    }
    files.push(text.chars().map(|latin1| latin1 as u8).collect());
    files
}

fn load(contents: &[u8]) -> Result<Keyring, dbcrypt::KeyError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, contents).unwrap();
    Keyring::from_file(&file)
}

#[test]
fn files_load_as_editors_save_them() {
    for text in [
        format!("# clés, newest first\n{B}  # new\n\n  {A}\n"),
        format!("{B},\n{A},"),
        format!("[\"{B}\", \"{A}\"]"),
        format!("[\n  \"{B}\",\n  \"{A}\"\n]\n"),
        format!("---\n# clés\n- {B}\n- '{A}'\n"),
        format!("keys:\n  - {B}\n  - {A}\n"),
        format!("{{\"keys\": [\"{B}\", \"{A}\"]}}"),
        format!("{{\n  \"DBCRYPT_KEYS\": [\n    \"{B}\",\n    \"{A}\"\n  ]\n}}\n"),
        format!("PEM=\"x\n{A}\n\"\nDBCRYPT_KEYS='[{B}, {A}]'\nOTHER=a,{A}\n"),
        format!("export DBCRYPT_KEYS=\"{B},{A}\" # déjà\nDBCRYPT_KEYS_NOTE=x\nPORT=1\n"),
    ] {
        for file in encodings(&text) {
            assert_eq!(names(load(&file).unwrap()), "[9432c1a, 630dcd2]");
        }
    }
}

#[test]
fn no_key_of_a_file_is_dropped() {
    for (text, part) in [
        (format!("DBCRYPT_KEYS={B},\n{A}\n"), "line 2"),
        (format!("DBCRYPT_KEYS={B}\n\n  ,{A}\n"), "line 3"),
        (format!("DBCRYPT_KEYS={B}, # new\n{}\n", &A[..20]), "line 2"),
        (format!("# old\n{A}\nDBCRYPT_KEYS={B}\n"), "line 2"),
        (format!("NAME=\"a # b\"\nENC(abc)\nDBCRYPT_KEYS={B}\n"), "line 2"),
        (format!("[\n\"\",\n\"{A}\"]"), "key 1 is empty"),
        (format!("[\"\", \"{A}\"]"), "key 1 is empty"),
        (format!("-\n- {A}\n"), "key 1 is empty"),
        (format!("previous:\n- {A}\nkeys:\n- {B}\n"), "key 1"),
    ] {
        for file in encodings(&text) {
            assert!(!assert_fails(load(&file), &[part]).to_string().contains(&A[..10]));
        }
    }
}

#[test]
fn a_bad_file_names_the_cause() {
    let utf32: Vec<u8> = A.chars().flat_map(|c| (c as u32).to_le_bytes()).collect();
    assert_fails(load(&utf32), &["UTF-32"]);
    assert_fails(load(b"\xff\xfeA\0B"), &["UTF-16"]);
    assert_fails(load(b"PORT=80\n"), &["does not set DBCRYPT_KEYS"]);
    assert_fails(load(b"# nothing yet\n"), &["empty"]);
    assert_fails(load(&vec![b'A'; 2 << 20]), &["1 MiB"]);
    assert_fails(
        load(format!("DBCRYPT_KEYS={A}\nDBCRYPT_KEYS={B}").as_bytes()),
        &["more than once"],
    );
    assert_fails(load(format!("DBCRYPT_KEYS=\"{A},\n{B}\"").as_bytes()), &["several lines"]);
    let error = assert_fails(Keyring::from_file(A), &["cannot read the file"]);
    assert!(!error.to_string().contains(A), "a key given as the path was echoed");
}

#[tokio::test]
async fn a_source_of_ones_own_serves() {
    struct Kms(Option<&'static str>);

    #[dbcrypt::async_trait]
    impl KeySource for Kms {
        async fn fetch(&self) -> Result<String, Box<dyn std::error::Error + Send + Sync>> {
            Ok(self.0.ok_or("access denied")?.into())
        }
    }

    assert_eq!(names(Keyring::from_source(&Kms(Some(A))).await.unwrap()), "[630dcd2]");
    assert_fails(Keyring::from_source(&Kms(None)).await, &["access denied"]);
}
