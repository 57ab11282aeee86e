//! Whatever parses as a field's value has a canonical text that parses to the same.

#![no_main]

use dbcrypt::Encryptable;
use sea_orm::prelude::*;

fn check<T: Encryptable>(data: &[u8]) {
    if let Some(canonical) = T::from_plaintext(data.into()).and_then(T::into_plaintext) {
        assert_eq!(
            T::from_plaintext(canonical.clone()).and_then(T::into_plaintext),
            Some(canonical)
        );
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    for check in [
        check::<bool>,
        check::<i64>,
        check::<f64>,
        check::<Uuid>,
        check::<Decimal>,
        check::<Json>,
        check::<Date>,
        check::<Time>,
        check::<DateTime>,
        check::<DateTimeUtc>,
        check::<DateTimeWithTimeZone>,
        check::<TimeDate>,
        check::<TimeTime>,
        check::<TimeDateTime>,
        check::<TimeDateTimeWithTimeZone>,
    ] {
        check(data);
    }
});
