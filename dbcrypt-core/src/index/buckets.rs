//! The bucket that a number or a date is in. A greater value is never in an earlier bucket.

use chrono::{Datelike, NaiveDate};

use super::Part;
use crate::timestamps;

/// `slack` moves a number by that share of its size. Returns `None` for anything else, and for NaN.
pub(super) fn of(part: Part, plaintext: &[u8], slack: f64) -> Option<i64> {
    let text = str::from_utf8(plaintext).ok()?;
    let date = || {
        text.parse::<NaiveDate>().ok().or_else(|| Some(timestamps::without_zone(plaintext)?.date()))
    };
    // A `Decimal` reads a text with underscores.
    let (position, width) = match (part, text.replace('_', "").parse::<f64>()) {
        (Part::Width(width), Ok(number)) => {
            (number * (1.0 + slack * number.signum()) + slack, width)
        }
        (Part::Width(days), _) => {
            (date()?.signed_duration_since(NaiveDate::default()).num_days() as f64, days)
        }
        (Part::Months(months), _) => {
            let date = date()?;
            (f64::from(date.year()) * 12.0 + f64::from(date.month0()), months)
        }
        (Part::Prefix(_) | Part::Suffix(_), _) => return None,
    };
    (!position.is_nan()).then(|| (position / f64::from(width)).floor() as i64)
}

pub(super) fn term(bucket: i64) -> Vec<u8> {
    bucket.to_string().into()
}
