//! Column names, checksums, listener addresses and database URLs. Nothing is connected to.

#![no_main]

use dbcrypt::sealed::{Address, MasterKey};
use dbcrypt::{Checksum, ColumnName};

fn prints_back<T: std::str::FromStr + ToString + PartialEq>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert!(value.to_string().parse().ok() == Some(value));
    }
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    prints_back::<ColumnName>(text);
    prints_back::<Checksum>(text);
    prints_back::<Address>(text);
    if let Ok(url) = MasterKey::from(dbcrypt::Key::from_bytes(&[0; 32])).unseal_url(text) {
        assert_eq!(url, text.trim());
    }
});
