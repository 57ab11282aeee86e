//! Counts values by key, and says which keys are needed.

mod column;

use std::collections::{BTreeMap, BTreeSet};

use chrono::{TimeDelta, Utc};
use dbcrypt_core::database::Db;
use dbcrypt_core::state::{self, audit, keys, leases};
use dbcrypt_core::{Checksum, Keyring, escape};
use sea_orm::DatabaseConnection;

use super::methods::options;
use crate::inspect::{Plan, inspect};
use crate::plan::intent::{Intent, Request};
use crate::plan::{Destroys, Effects, NeedsKeys, Reads};
use crate::prove::Evidence;
use crate::report::advice;
use crate::run::{Run, Settings};
use crate::{
    ColumnStatus, Error, Instance, KeyStatus, KeyVerdict, ObstacleReport, StatusReport, prove,
};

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
    guards: false,
    reports_gaps: true,
};

/// A key that was retired longer ago, and is neither kept nor configured, is not searched for.
const RECENT: TimeDelta = TimeDelta::days(30);
/// How far back the audit trail is read for a key's retirement.
const AUDIT_ENTRIES: u32 = 2000;

/// Counts values by key, in SQL, and searches the database for those of recently retired keys. It
/// decrypts nothing, writes nothing, and needs no key.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Status {
    settings: Settings,
}

options!(Status: keys);

impl Status {
    /// A status of all columns.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes the counts.
    pub async fn run(&self, db: &DatabaseConnection) -> Result<StatusReport, Error> {
        let db = Db::from(db);
        let run = Run::new(db, &self.settings, "status").await?;
        let status = async {
            let request = Request { intent: Intent::Status, effects: EFFECTS, columns: &[] };
            self.take(&run, &inspect(&run, request).await?).await
        };
        Box::pin(status).await.map_err(|error| error.scrubbed(db))
    }

    /// Repeats the search that retired a key, with what was then given up left out.
    async fn prove(
        &self,
        db: Db<'_>,
        key: Checksum,
        notes: &mut Vec<String>,
    ) -> Result<KeyVerdict, Error> {
        let lists_key = |list: &serde_json::Value| {
            list.as_array().is_some_and(|list| list.iter().any(|item| item == key.as_str()))
        };
        let entries = audit::load(db, AUDIT_ENTRIES).await?;
        let retirement = entries
            .into_iter()
            .rfind(|entry| entry.operation != "purge" && lists_key(&entry.details["retired"]));
        let details = retirement.map(|entry| entry.details).unwrap_or_default();
        let awaited_writers = details.is_object() && details["awaits_commit"].is_null();
        if awaited_writers
            && details["safe_to_delete"].is_array()
            && !lists_key(&details["safe_to_delete"])
        {
            return Ok(KeyVerdict::Retired);
        }
        let ignored = serde_json::from_value(details["ignored"].clone()).unwrap_or_default();
        let settings = Settings { ignored, ..self.settings.clone() };
        let run = Run::new(db, &settings, "status").await?;
        let examination =
            prove::examine(&run, db, &[key], Evidence::Retired { awaited_writers }).await?;
        notes.extend(examination.doubts().iter().map(ToString::to_string));
        Ok(match examination.proof() {
            Some(proof) if proof.safe_to_delete().contains(&key) => KeyVerdict::SafeToDelete,
            _ => KeyVerdict::NotProven,
        })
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
        let is_news =
            |obstacle: &&ObstacleReport| !["skipped", "standby"].contains(&&*obstacle.code);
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

        let in_use = columns.iter().flat_map(|column| column.by_key.keys().copied());
        let known: BTreeSet<_> = records
            .iter()
            .map(|record| record.checksum)
            .chain(in_use)
            .chain(configured.clone())
            .collect();
        let status = |checksum| {
            let record = records.iter().find(|record| record.checksum == checksum);
            let retired_at = record.and_then(|record| record.retired_at).map(state::time);
            let values = columns.iter().filter_map(|column| column.by_key.get(&checksum)).sum();
            let verdict = match (record, retired_at) {
                (_, None) if Some(checksum) == current_key => KeyVerdict::Current,
                _ if values > 0 || leases.iter().any(|lease| lease.write_key == checksum) => {
                    KeyVerdict::InUse
                }
                (_, Some(_)) if complete => KeyVerdict::Retired,
                (None, _) if complete => KeyVerdict::Unused,
                _ => KeyVerdict::NotProven,
            };
            let created_at = record.map(|record| state::time(record.created_at));
            KeyStatus {
                checksum,
                configured: configured.contains(&checksum),
                created_at,
                retired_at,
                kept_until: record.and_then(keys::Record::kept_until).map(state::time),
                values,
                verdict,
                advice: None,
            }
        };
        let mut keys: Vec<_> = known.into_iter().map(status).collect();
        let warnings: Vec<_> =
            notes[harmless_notes..].iter().map(|note| escape::line(note)).collect();
        let is_standby = run.deployment.is_standby;
        if is_standby {
            notes.push("this server is a standby, and may lag behind the primary".into());
        }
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
        let is_recent = |key: &KeyStatus| key.retired_at.is_some_and(|at| Utc::now() - at < RECENT);
        for key in keys.iter_mut().filter(|key| {
            key.verdict == KeyVerdict::Retired
                && (key.configured || key.kept_until.is_some() || is_recent(key))
        }) {
            key.verdict = Box::pin(self.prove(db, key.checksum, &mut notes)).await?;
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
            plan.keyring.as_ref().and_then(|keyring| start_refusal(records, keyring, &columns));
        let mut status = StatusReport {
            start_refusal,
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
            status.keys[index].advice =
                advice::for_key(&status.keys[index], &status).filter(|_| !is_standby);
        }
        Ok(status)
    }
}

/// The checks that `init` makes of the keys: against their records, and against a column whose
/// values are all under keys that have no record.
fn start_refusal(
    records: &[keys::Record],
    keyring: &Keyring,
    columns: &[ColumnStatus],
) -> Option<String> {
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
    match keys::check(records, keyring) {
        Ok(()) => unreadable,
        // The error's own text lists several commands. Leave them out: the key's line gives the one
        // that works.
        Err(dbcrypt_core::Error::MissingKey { checksum, .. }) => Some(format!(
            "the database still needs key {checksum}, which is missing from the keyring"
        )),
        Err(error) => Some(error.to_string()),
    }
}
