//! Nothing but a genuine value opens, and every plaintext comes back.

#![no_main]

use std::sync::LazyLock;

use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::cipher::format::{Kind, Storage};

static CIPHER: LazyLock<ColumnCipher> =
    LazyLock::new(|| ColumnCipher::new(&dbcrypt::Key::from_bytes(&[0; 32]).into(), "t.c"));

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    assert!(CIPHER.open(data).is_err());
    for storage in [Storage::Text, Storage::Binary] {
        let prefix = storage.prefix(CIPHER.first().checksum(), Kind::Random);
        assert!(CIPHER.open(&[&prefix, data].concat()).is_err());
        let stored = CIPHER.first().seal(Kind::Searchable, storage, data).unwrap();
        assert_eq!(CIPHER.open(&stored).unwrap(), data);
    }
});
