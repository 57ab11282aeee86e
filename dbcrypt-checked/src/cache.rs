//! What is known of each statement's text, so that it is parsed once.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant};

use dbcrypt_core::database::{Db, TableName};
use dbcrypt_core::protection::{self, Layout};
use sea_orm::{DbErr, Value};

use crate::demand::Demand;
use crate::reading::{self, Layouts, Stop};

const MOST_TEXTS: usize = 4096;
const MOST_BYTES: usize = 8 << 20;
/// For this long, a statement passes on what was last seen of a table's columns and defaults.
const LAYOUT_LIFE: Duration = Duration::from_secs(10);

struct Reading {
    demands: Vec<Demand>,
    /// The fingerprint of the encrypted columns that it was read against.
    columns: u64,
    /// Set if it rests on a table's layout.
    expires: Option<Instant>,
}

#[derive(Default)]
struct Readings {
    by_text: HashMap<Box<str>, Arc<Reading>>,
    bytes: usize,
}

/// It holds only texts that may pass. A refusal is worked out anew, from the tables as they are then.
#[derive(Default)]
pub(crate) struct Cache(RwLock<Readings>);

impl Cache {
    pub async fn check(&self, db: Db<'_>, sql: &str, parameters: &[Value]) -> Result<(), DbErr> {
        let known = self.0.read().unwrap_or_else(PoisonError::into_inner).by_text.get(sql).cloned();
        let is_current = |reading: &Arc<Reading>| {
            reading.columns == protection::with(|in_force| in_force.fingerprint())
                && reading.expires.is_none_or(|at| Instant::now() < at)
        };
        let reading = match known.filter(is_current) {
            Some(reading) => reading,
            None => self.remember(sql, Box::pin(read(db, sql)).await?),
        };
        Ok(protection::with(|in_force| {
            reading.demands.iter().try_for_each(|demand| demand.check(in_force, parameters))
        })?)
    }

    /// When it is full it starts again, which costs each text in use one more parse.
    fn remember(&self, sql: &str, reading: Reading) -> Arc<Reading> {
        let reading = Arc::new(reading);
        let mut all = self.0.write().unwrap_or_else(PoisonError::into_inner);
        if sql.len() <= MOST_BYTES / 2 {
            if all.by_text.len() >= MOST_TEXTS || all.bytes + sql.len() > MOST_BYTES {
                *all = Readings::default();
            }
            if all.by_text.insert(sql.into(), reading.clone()).is_none() {
                all.bytes += sql.len();
            }
        }
        reading
    }
}

/// Reads a text, and describes each table that its meaning depends on.
async fn read(db: Db<'_>, sql: &str) -> Result<Reading, DbErr> {
    let (columns, fingerprint) =
        protection::with(|in_force| (in_force.columns(), in_force.fingerprint()));
    let mut layouts = Layouts::new();
    loop {
        match reading::read(db.backend(), sql, &columns, &layouts) {
            Ok(demands) => {
                let expires = (!layouts.is_empty()).then(|| Instant::now() + LAYOUT_LIFE);
                return Ok(Reading { demands, columns: fingerprint, expires });
            }
            Err(Stop::Refused(refusal)) => return Err(refusal.into()),
            Err(Stop::Needs(table)) => {
                let layout = describe(db, &table).await?;
                layouts.insert(table, layout);
            }
        }
    }
}

async fn describe(db: Db<'_>, table: &TableName) -> Result<Option<Layout>, DbErr> {
    Ok(db.schema().describe(db, table).await?.as_ref().map(Layout::of))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_stays_within_its_bounds() {
        let cache = Cache::default();
        for (count, length) in [(3 * MOST_TEXTS, 10), (40, MOST_BYTES / 10), (1, MOST_BYTES)] {
            for number in 0..count {
                let reading = Reading { demands: Vec::new(), columns: 0, expires: None };
                cache.remember(&format!("{number}{}", " ".repeat(length)), reading);
                let all = cache.0.read().unwrap();
                assert!(
                    !all.by_text.is_empty()
                        && all.by_text.len() <= MOST_TEXTS
                        && all.bytes <= MOST_BYTES
                );
            }
        }
    }
}
