//! No format panics, and no authenticated one opens what was made without its key.

#![no_main]

use std::sync::LazyLock;

use dbcrypt::migration::import::*;

static FORMATS: LazyLock<Vec<Box<dyn Format>>> = LazyLock::new(|| {
    let (hex, base64) = ("00".repeat(32), "A".repeat(43) + "=");
    vec![
        Box::new(Coder::new(&base64).unwrap()),
        Box::new(CoderPrefixed::new(&base64).unwrap()),
        Box::new(Spotter::new(&hex).unwrap()),
        Box::new(CloudStackV1::new("secret").unwrap()),
        Box::new(CloudStackV2::new("secret").unwrap()),
        Box::new(ProjectW::new(&hex, "nonce").unwrap()),
        Box::new(Lockbox::new(&hex).unwrap().padded()),
        Box::new(Rails::new("key", "salt").unwrap()),
        Box::new(Fernet::new(&base64).unwrap()),
    ]
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut parts = data.splitn(2, |byte| *byte == b'|');
    let mut source = Source::new("t", "c", parts.next().unwrap_or_default());
    source.sibling = parts.next();
    for format in FORMATS.iter() {
        assert!(
            !(matches!(format.open(&source), Opened::Decrypted(_)) && format.is_authenticated())
        );
    }
});
