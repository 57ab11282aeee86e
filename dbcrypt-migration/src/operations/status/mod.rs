//! Counts values by key, and says which keys are needed.

mod column;
mod keys;
mod upkeep;

use std::collections::BTreeMap;
use std::time::Duration;

use dbcrypt_core::boxed::boxed;
use dbcrypt_core::database::Db;
use dbcrypt_core::state::catalog::Entry;
use dbcrypt_core::state::{self, leases};
use dbcrypt_core::{Checksum, Keyring, escape};
use sea_orm::DatabaseConnection;

use super::methods::options;
use crate::inspect::{Plan, inspect};
use crate::plan::intent::{Intent, Request};
use crate::plan::{Destroys, Effects, NeedsKeys, Reads};
use crate::report::advice;
use crate::run::{Run, Settings};
use crate::{ColumnStatus, Error, Instance, KeyVerdict, ObstacleReport, StatusReport};
use keys::Census;

const EFFECTS: Effects = Effects {
    needs_keys: NeedsKeys::Optionally,
    reads: Reads::Summaries,
    seals: false,
    adopts: false,
    reassigns: false,
    reveals: false,
    destroys: Destroys::Nothing,
    retires: false,
    catalogs: false,
    defines: false,
    stores_keys: false,
    reports_gaps: true,
};

/// Counts values by key, in SQL, and searches the database for those of recently retired keys. It
/// decrypts no value, changes nothing, and needs no key.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Status {
    settings: Settings,
    max_key_age: Option<Duration>,
}

options!(Status: keys);

impl Status {
    /// A status of all columns.
    pub fn new() -> Self {
        Self::default()
    }

    /// Counts a write key that is older than this as needing attention.
    pub fn max_key_age(mut self, age: Duration) -> Self {
        self.max_key_age = Some(age);
        self
    }

    /// Takes the counts.
    pub async fn run(&self, db: &DatabaseConnection) -> Result<StatusReport, Error> {
        let db = Db::from(db);
        let run = Run::new(db, &self.settings, "status").await?;
        let status = async {
            let request = Request { intent: Intent::Status, effects: EFFECTS, columns: &[] };
            self.take(&run, &inspect(&run, request).await?).await
        };
        boxed(status).await.map_err(|error| error.scrubbed(db))
    }

    async fn take(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<StatusReport, Error> {
        let (db, configured, records) = (run.db, plan.held_keys(), &plan.records);
        let leases = if plan.is_installed { leases::live(db).await? } else { Vec::new() };
        let leases: Vec<_> = leases.into_iter().filter(|lease| lease.replaced.is_none()).collect();
        let newest =
            records.iter().rfind(|record| record.is_active()).map(|record| record.checksum);
        let current_key = configured.first().copied().or(newest);
        let mut notes: Vec<_> = plan
            .skipped
            .iter()
            .map(|skipped| format!("skipped {}: {}", skipped.name, skipped.why))
            .collect();
        let mut complete = !plan.skipped.iter().any(|skipped| skipped.why.hides_values());
        let (mut columns, harmless_notes) = (Vec::new(), if complete { notes.len() } else { 0 });
        let obstacles = run.report().obstacles.clone();
        let is_about_copy =
            |obstacle: &ObstacleReport| ["standby", "replica"].contains(&&*obstacle.code);
        let is_news =
            |obstacle: &&ObstacleReport| obstacle.code != "skipped" && !is_about_copy(obstacle);
        notes.extend(obstacles.iter().filter(is_news).map(|obstacle| obstacle.message.clone()));
        let mut has_guards = BTreeMap::new();
        for unit in &plan.tables {
            let schema = &unit.table.name.schema;
            if !has_guards.contains_key(schema) {
                has_guards.insert(schema, !db.guards().names(db, &unit.table).await?.is_empty());
            }
            let triggers = if has_guards[schema] {
                db.dependents().triggers(db, &unit.table).await?
            } else {
                Vec::new()
            };
            for target in &unit.columns {
                if let Some(why) = unit
                    .table
                    .hidden
                    .or((!target.column.readable).then_some("this role may not read it"))
                {
                    notes.push(format!("{} is not proven: {why}", target.name));
                    complete = false;
                    continue;
                }
                columns.push(
                    column::status(db, (&unit.table, &triggers), target, current_key, &mut notes)
                        .await?,
                );
            }
        }

        let census =
            Census { plan, columns: &columns, leases: &leases, current_key, is_complete: complete };
        let mut keys = census.keys(&mut notes);
        notes.extend(upkeep::warnings(db, plan, current_key, self.max_key_age).await?);
        let warnings: Vec<_> =
            notes[harmless_notes..].iter().map(|note| escape::line(note)).collect();
        let is_copy = obstacles.iter().any(is_about_copy);
        notes.extend(
            obstacles.iter().filter(|own| is_about_copy(own)).map(|own| own.message.clone()),
        );
        for schema in db
            .schema()
            .other_state(db)
            .await?
            .iter()
            .filter(|_| records.is_empty() && !db.schema().are_schemas_separate())
        {
            notes.push(format!(
                "there are state tables in schema {schema}; pass `--database-schema {}`",
                escape::argument(schema)
            ));
        }
        for key in keys.iter_mut().filter(|key| keys::is_worth_proving(key)) {
            key.verdict = boxed(keys::prove(db, &self.settings, key.checksum, &mut notes)).await?;
        }
        let notes = notes.iter().map(|note| escape::line(note)).collect();
        keys.sort_by_key(|key| {
            (key.verdict != KeyVerdict::Current, std::cmp::Reverse(key.created_at))
        });
        let instances = leases.into_iter().map(|lease| Instance {
            name: lease.name,
            write_key: lease.write_key,
            keys: lease.keys,
            started_at: state::time(lease.started_at),
            expires_at: state::time(lease.expires_at),
        });
        let start_refusal =
            plan.keyring.as_ref().and_then(|keyring| start_refusal(plan, keyring, &columns));
        let mut status = StatusReport {
            start_refusal,
            managed: plan.managed.is_some(),
            attention: Vec::new(),
            current_key,
            columns,
            keys,
            instances: instances.collect(),
            notes,
            obstacles,
        };
        status.attention = [advice::attention(&status), warnings].concat();
        for index in 0..status.keys.len() {
            let key = &status.keys[index];
            let is_pin = |entry: &Entry| entry.pinned_keys().any(|own| own == key.checksum);
            let is_pinned = plan.recorded.values().any(is_pin);
            status.keys[index].advice =
                advice::for_key(key, is_pinned, &status).filter(|_| !is_copy);
        }
        Ok(status)
    }
}

/// The checks that `init` makes of the keys: against their records, and against a column whose
/// values are all under keys that have no record.
fn start_refusal(plan: &Plan<'_>, keyring: &Keyring, columns: &[ColumnStatus]) -> Option<String> {
    let records = &plan.records;
    // An application uses DBCRYPT_KEYS if that is set, also beside a root key.
    if let Some(managed) = &plan.managed
        && let Some(Err(error)) =
            managed.first_configured.map(|first| managed.stored.check_first(first, records))
    {
        return Some(error.to_string());
    }
    let is_unknown = |key: &Checksum| {
        !keyring.checksums().contains(key) && !records.iter().any(|record| record.checksum == *key)
    };
    let unreadable =
        columns.iter().filter(|column| column.by_key.keys().all(is_unknown)).find_map(|column| {
            Some(format!(
                "{} needs key {}, which is missing from the keyring",
                column.column,
                column.by_key.keys().next()?
            ))
        });
    match state::keys::check(records, keyring) {
        Ok(()) => unreadable,
        // The error's own text lists several commands. Leave them out: the key's line gives the one
        // that works.
        Err(dbcrypt_core::Error::MissingKey { checksum, .. }) => Some(format!(
            "the database still needs key {checksum}, which is missing from the keyring"
        )),
        Err(error) => Some(error.to_string()),
    }
}
