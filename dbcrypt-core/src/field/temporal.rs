//! Canonical text of dates and times. `chrono` and `time` share it, so a field can move between
//! them. Reading also takes what each database prints when such a column is altered to text.

use chrono::{
    DateTime, Datelike, FixedOffset, Local, NaiveDate, NaiveDateTime, NaiveTime, Timelike, Utc,
};
use time::{Date, OffsetDateTime, PrimitiveDateTime, Time, UtcOffset};

use super::types::{Encryptable, canonical, parse};
use crate::timestamps;

canonical!(NaiveDate; searchable: true; |date| date.format("%Y-%m-%d").to_string(); |text| parse(&text));
canonical!(NaiveTime; searchable: false; |time| time.format("%H:%M:%S%.f").to_string(); |text| parse(&text));
canonical!(NaiveDateTime; searchable: false; |at| at.format("%Y-%m-%d %H:%M:%S%.f").to_string(); |text| {
    timestamps::without_zone(&text)
});

canonical!(DateTime<FixedOffset>; searchable: false; |at| rfc3339(at); |text| timestamps::with_zone(&text));
canonical!(DateTime<Utc>, DateTime<Local>; searchable: false; |at| rfc3339(at.fixed_offset()); |text| {
    DateTime::<FixedOffset>::from_plaintext(text).map(Into::into)
});

fn rfc3339(at: DateTime<FixedOffset>) -> String {
    // The format has no seconds in an offset, and rounding them would move the instant.
    let at = if at.offset().local_minus_utc() % 60 == 0 { at } else { at.to_utc().fixed_offset() };
    at.format("%Y-%m-%dT%H:%M:%S%.f%:z").to_string()
}

fn chrono_date(date: Date) -> Option<NaiveDate> {
    NaiveDate::from_yo_opt(date.year(), date.ordinal().into())
}

fn chrono_time(time: Time) -> Option<NaiveTime> {
    let (hour, minute, second, nano) = time.as_hms_nano();
    NaiveTime::from_hms_nano_opt(hour.into(), minute.into(), second.into(), nano)
}

fn time_date(date: NaiveDate) -> Option<Date> {
    Date::from_ordinal_date(date.year(), date.ordinal().try_into().ok()?).ok()
}

fn time_time(time: NaiveTime) -> Option<Time> {
    let [hour, minute, second] = [time.hour(), time.minute(), time.second()].map(|part| part as u8);
    Time::from_hms_nano(hour, minute, second, time.nanosecond()).ok()
}

fn time_date_time(at: NaiveDateTime) -> Option<PrimitiveDateTime> {
    Some(PrimitiveDateTime::new(time_date(at.date())?, time_time(at.time())?))
}

canonical!(Date; searchable: true; |date| chrono_date(date)?.into_plaintext()?; |text| {
    time_date(NaiveDate::from_plaintext(text)?)
});
canonical!(Time; searchable: false; |time| chrono_time(time)?.into_plaintext()?; |text| {
    time_time(NaiveTime::from_plaintext(text)?)
});
canonical!(PrimitiveDateTime; searchable: false; |at| {
    chrono_date(at.date())?.and_time(chrono_time(at.time())?).into_plaintext()?
}; |text| time_date_time(NaiveDateTime::from_plaintext(text)?));
canonical!(OffsetDateTime; searchable: false; |at| {
    let instant = DateTime::from_timestamp(at.unix_timestamp(), at.nanosecond())?;
    rfc3339(instant.with_timezone(&FixedOffset::east_opt(at.offset().whole_seconds())?))
}; |text| {
    let at = DateTime::<FixedOffset>::from_plaintext(text)?;
    let offset = UtcOffset::from_whole_seconds(at.offset().local_minus_utc()).ok()?;
    Some(time_date_time(at.naive_local())?.assume_offset(offset))
});
