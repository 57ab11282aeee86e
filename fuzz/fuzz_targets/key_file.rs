//! A key file loads or fails, and what loads can be spelled and loaded again.

#![no_main]

use dbcrypt::Keyring;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, data).unwrap();
    if let Ok(keyring) = Keyring::from_file(&file) {
        let again: Keyring = keyring.first().expose_base64().parse().unwrap();
        assert_eq!(again.first().checksum(), keyring.first().checksum());
    }
});
