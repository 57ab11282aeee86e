//! The values of a masked column. Each depends on a count and on the column's label, and never on the
//! value that it replaces.

use chrono::{Days, NaiveDate};
use dbcrypt_core::cipher::envelope::Form;
use dbcrypt_core::cipher::format::Storage;
use dbcrypt_core::cipher::inner::InnerLayer;
use sea_orm::prelude::Uuid;
use sha2::{Digest, Sha256};

use super::Subject;
use super::columns::EncryptedColumn;
use super::intent::Intent;
use super::plain_type::{PlainType, Plaintexts};
use crate::report::Unfit;

/// In a given value, it stands for the count.
const COUNT: &str = "{count}";
/// Dates are from 1950 on. Only a unique column goes beyond the first of these numbers of days.
const DAYS: (u64, u64) = (25_000, 2_900_000);
/// A prime that divides none of the numbers of values here. Steps of it reach each value once, in no visible order.
const STEP: u64 = 7919;
const CONSONANTS: &[u8; 16] = b"bdfghjklmnprstvz";
const VOWELS: &[u8; 5] = b"aeiou";
/// How many words of four syllables there are.
const WORDS: u64 = 80_u64.pow(4);

pub(crate) struct Recipe<'a> {
    plaintexts: Plaintexts,
    /// What the operator has given, to be taken in turn.
    given: Vec<&'a str>,
    seed: [u8; 32],
    is_unique: bool,
    /// Whether the column is too narrow for a word.
    is_short: bool,
}

impl<'a> Recipe<'a> {
    pub fn of(subject: &'a Subject<'_>, own: &EncryptedColumn) -> Result<Self, Unfit> {
        let values =
            if let Intent::Mask(masking) = &subject.intent { &masking.values[..] } else { &[] };
        let given = values
            .iter()
            .filter(|(name, _)| own.names().any(|own| own == name))
            .map(|(_, text)| *text);
        let (owner, inner) = ([b'0'; 36], InnerLayer::default());
        let form = own.entry.form(own.entry.binding.as_ref().map(|_| &owner[..]));
        let form = Form { inner: own.entry.erasable().map(|_| &inner), ..form };
        let needed = form.stored_len(own.storage().unwrap_or(Storage::Text), 16) as u64;
        let recipe = Self {
            plaintexts: Plaintexts::of(subject, own),
            given: given.collect(),
            seed: Sha256::digest(&own.entry.label).into(),
            is_unique: own.is_pinned(),
            is_short: own.column.capacity.is_some_and(|capacity| capacity < needed),
        };
        match (0..recipe.given.len().max(1) as u64).all(|count| recipe.make(count).is_some()) {
            true => Ok(recipe),
            false if recipe.given.is_empty() => Err(Unfit::NeedsValue(own.entry.name.clone())),
            false => Err(Unfit::ValueType(recipe.plaintexts.plain_type.noun())),
        }
    }

    /// How many different values it can make, unless that is more than any table has rows.
    pub fn variety(&self) -> Option<u64> {
        match self.plaintexts.plain_type {
            _ if !self.given.is_empty() => self
                .given
                .iter()
                .any(|text| !text.contains(COUNT))
                .then_some(self.given.len() as u64),
            PlainType::Bool => Some(2),
            PlainType::Char => Some(26),
            PlainType::Integer(most) => Some(most).filter(|most| *most < i32::MAX as u64),
            PlainType::Date | PlainType::DateTime | PlainType::DateTimeWithZone => {
                Some(if self.is_unique { DAYS.1 } else { DAYS.0 })
            }
            PlainType::Time => Some(86_400),
            _ => None,
        }
    }

    /// The plaintext for a count, from 0 on. Different counts below its variety give different ones.
    pub fn make(&self, count: u64) -> Option<Vec<u8>> {
        if self.given.is_empty() {
            return self.of_type(self.variety().map_or(count, |variety| count % variety));
        }
        let text = self.given[(count % self.given.len() as u64) as usize]
            .replace(COUNT, &(count + 1).to_string());
        let fits = match self.plaintexts.plain_type {
            PlainType::Integer(most) => {
                text.parse::<i128>().is_ok_and(|number| number.unsigned_abs() <= most.into())
            }
            _ => true,
        };
        self.plaintexts.parse(&text).filter(|_| fits)
    }

    fn of_type(&self, count: u64) -> Option<Vec<u8>> {
        let random =
            || Sha256::new().chain_update(self.seed).chain_update(count.to_be_bytes()).finalize();
        let date = || {
            let days = if count < DAYS.0 { count * STEP % DAYS.0 } else { count };
            NaiveDate::from_ymd_opt(1950, 1, 1)?.checked_add_days(Days::new(days))
        };
        let text = match self.plaintexts.plain_type {
            PlainType::Text | PlainType::Bytes if self.is_short => format!("{count:x}"),
            PlainType::Text => self.word(count),
            PlainType::Bytes => return Some(random()[..16].into()),
            PlainType::Char => char::from(b'a' + count as u8).into(),
            PlainType::Bool => count.to_string(),
            PlainType::Integer(most) => (count % most + 1).to_string(),
            PlainType::Number => format!("{}.5", count % 1000),
            PlainType::Date => date()?.to_string(),
            PlainType::Time => {
                format!("{:02}:{:02}:{:02}", count / 3600, count / 60 % 60, count % 60)
            }
            PlainType::DateTime => format!("{} 12:00:00", date()?),
            PlainType::DateTimeWithZone => format!("{}T12:00:00+00:00", date()?),
            PlainType::Uuid => {
                let mut bytes: [u8; 16] = *random().first_chunk()?;
                // The version and the variant of a random UUID.
                (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x40, bytes[8] & 0x3f | 0x80);
                Uuid::from_bytes(bytes).to_string()
            }
            PlainType::Json | PlainType::Other => return None,
        };
        Some(text.into())
    }

    /// Both its start and its end vary, so that an index on either spreads the rows.
    fn word(&self, count: u64) -> String {
        let start = u64::from(u16::from_be_bytes([self.seed[0], self.seed[1]]));
        let (mut digits, mut word) =
            ((count % WORDS + start) * STEP * STEP % WORDS + count / WORDS * WORDS, String::new());
        while digits > 0 || word.len() < 8 {
            word.extend(
                [CONSONANTS[(digits % 16) as usize], VOWELS[(digits / 16 % 5) as usize]]
                    .map(char::from),
            );
            digits /= 80;
        }
        word
    }
}
