//! Says of each key whether it is needed.

use std::collections::BTreeSet;

use chrono::{TimeDelta, Utc};
use dbcrypt_core::Checksum;
use dbcrypt_core::database::Db;
use dbcrypt_core::state::keys::Record;
use dbcrypt_core::state::leases::Lease;
use dbcrypt_core::state::stored_keys::StoredKeys;
use dbcrypt_core::state::{self, audit, kept};

use crate::inspect::Plan;
use crate::prove::{self, Evidence};
use crate::report::Doubt;
use crate::run::{Run, Settings};
use crate::{ColumnStatus, Error, KeyStatus, KeyVerdict};

/// A key that was retired longer ago, and is neither kept nor configured, is not searched for.
const RECENT: TimeDelta = TimeDelta::days(30);
/// How far back the audit trail is read for a key's retirement.
const AUDIT_ENTRIES: u32 = 2000;

/// What has been counted.
pub(super) struct Census<'a> {
    pub plan: &'a Plan<'a>,
    pub columns: &'a [ColumnStatus],
    pub leases: &'a [Lease],
    pub current_key: Option<Checksum>,
    /// Whether every value could be counted.
    pub is_complete: bool,
}

impl Census<'_> {
    /// Every key that is configured, recorded or in use. None is called safe to delete yet.
    pub fn keys(&self, notes: &mut Vec<String>) -> Vec<KeyStatus> {
        let records = &self.plan.records;
        let known: BTreeSet<_> = (records.iter().map(|record| record.checksum))
            .chain(records.iter().filter_map(Record::kept_under))
            .chain(self.columns.iter().flat_map(|column| column.by_key.keys().copied()))
            .chain(self.plan.held_keys())
            .chain(self.plan.managed.iter().flat_map(|managed| managed.stored.checksums()))
            .collect();
        notes.extend(records.iter().filter_map(|record| self.why_closed(record)));
        known.into_iter().map(|key| self.status(key)).collect()
    }

    /// Why a kept key does not open, if there are keys to try.
    fn why_closed(&self, record: &Record) -> Option<String> {
        let (keys, kept) = (self.plan.with_kept_keys.as_ref()?, record.checksum);
        record.kept_until().filter(|_| !kept::opens(record, keys))?;
        Some(match record.kept_under().filter(|wrapper| !keys.checksums().contains(wrapper)) {
            Some(wrapper) => format!(
                "the configured keys cannot recover key {kept}: its copy is under key {wrapper}"
            ),
            None => Doubt::KeptKeyAltered { kept }.to_string(),
        })
    }

    fn status(&self, checksum: Checksum) -> KeyStatus {
        let records = &self.plan.records;
        let record = records.iter().find(|record| record.checksum == checksum);
        let retired_at = record.and_then(|record| record.retired_at).map(state::time);
        let values = self.columns.iter().filter_map(|column| column.by_key.get(&checksum)).sum();
        let wrapped = records.iter().filter(|record| record.kept_under() == Some(checksum));
        let wraps: Vec<_> = wrapped.map(|record| record.checksum).collect();
        let is_written = self.leases.iter().any(|lease| lease.write_key == checksum);
        let kept = record.filter(|record| self.why_closed(record).is_none());
        let stored = self.plan.managed.as_ref().map(|managed| &managed.stored);
        let is_writer =
            |stored: &&StoredKeys| stored.writer().is_ok_and(|writer| writer.checksum == checksum);
        let is_opened = self
            .plan
            .with_kept_keys
            .as_ref()
            .is_some_and(|all| all.checksums().contains(&checksum));
        let is_stored = self.plan.is_stored(checksum);
        KeyStatus {
            stored: is_stored,
            writes: stored.filter(is_writer).map(|stored| stored.writes),
            checksum,
            configured: self.plan.held_keys().contains(&checksum),
            created_at: record.map(|record| state::time(record.created_at)),
            retired_at,
            kept_until: kept.and_then(Record::kept_until).map(state::time),
            recoverable: self.plan.keyring.is_some() && kept.and_then(Record::kept_until).is_some()
                || is_stored && is_opened && retired_at.is_some(),
            values,
            verdict: match (record, retired_at) {
                (_, None) if Some(checksum) == self.current_key => KeyVerdict::Current,
                _ if values > 0 || is_written || !wraps.is_empty() => KeyVerdict::InUse,
                (_, Some(_)) if self.is_complete => KeyVerdict::Retired,
                (None, _) if self.is_complete => KeyVerdict::Unused,
                _ => KeyVerdict::NotProven,
            },
            wraps,
            advice: None,
        }
    }
}

pub(super) fn is_worth_proving(key: &KeyStatus) -> bool {
    let is_recent = key.retired_at.is_some_and(|at| Utc::now() - at < RECENT);
    key.verdict == KeyVerdict::Retired && (key.configured || key.kept_until.is_some() || is_recent)
}

/// Repeats the proof that retired a key, with what was then given up left out.
pub(super) async fn prove(
    db: Db<'_>,
    settings: &Settings,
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
    let was_proven = details.is_object() && details["awaits_commit"].is_null();
    if was_proven && details["safe_to_delete"].is_array() && !lists_key(&details["safe_to_delete"])
    {
        return Ok(KeyVerdict::Retired);
    }
    let ignored = serde_json::from_value(details["ignored"].clone()).unwrap_or_default();
    let settings = Settings { ignored, ..settings.clone() };
    let run = Run::new(db, &settings, "status").await?;
    let examination = prove::examine(&run, db, &[key], Evidence::Retired { was_proven }).await?;
    let found = examination.doubts().iter().map(ToString::to_string);
    for note in found.chain(run.report().notes.clone()) {
        if !notes.contains(&note) {
            notes.push(note);
        }
    }
    Ok(match examination.proof() {
        Some(proof) if proof.safe_to_delete().contains(&key) => KeyVerdict::SafeToDelete,
        _ => KeyVerdict::NotProven,
    })
}
