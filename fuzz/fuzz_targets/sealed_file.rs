//! Around a sealed value may stand anything: resealing keeps it, or leaves the file alone.

#![no_main]

use dbcrypt::sealed::{MasterKey, reseal_file};

libfuzzer_sys::fuzz_target!(|parts: (&[u8], &[u8])| {
    let [old, new] = [0, 1].map(|byte| MasterKey::from(dbcrypt::Key::from_bytes(&[byte; 32])));
    let sealed = old.seal("value").unwrap();
    let (before, file) =
        ([parts.0, sealed.as_bytes(), parts.1].concat(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, &before).unwrap();
    let outcome = reseal_file(&file, &old, &new);
    let after = std::fs::read(&file).unwrap();
    if outcome.is_err() {
        return assert_eq!(after, before);
    }
    let value = after.strip_prefix(parts.0).and_then(|rest| rest.strip_suffix(parts.1)).unwrap();
    assert_eq!(new.unseal(str::from_utf8(value).unwrap()).unwrap(), "value");
});
