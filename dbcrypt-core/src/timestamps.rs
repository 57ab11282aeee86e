//! Reads a date and time, as dbcrypt writes it and as each database prints it.

use chrono::{DateTime, FixedOffset, NaiveDateTime};

fn spaced(text: &[u8]) -> Option<String> {
    Some(str::from_utf8(text).ok()?.replacen('T', " ", 1))
}

fn naive(text: &[u8]) -> Option<NaiveDateTime> {
    NaiveDateTime::parse_from_str(&spaced(text)?, "%Y-%m-%d %H:%M:%S%.f").ok()
}

fn zoned(text: &[u8]) -> Option<DateTime<FixedOffset>> {
    DateTime::parse_from_str(&spaced(text)?, "%Y-%m-%d %H:%M:%S%.f%#z").ok()
}

/// A text with a zone is converted to UTC.
pub(crate) fn without_zone(text: &[u8]) -> Option<NaiveDateTime> {
    naive(text).or_else(|| Some(zoned(text)?.naive_utc()))
}

/// A text without a zone is taken as UTC.
pub(crate) fn with_zone(text: &[u8]) -> Option<DateTime<FixedOffset>> {
    zoned(text).or_else(|| Some(naive(text)?.and_utc().fixed_offset()))
}
