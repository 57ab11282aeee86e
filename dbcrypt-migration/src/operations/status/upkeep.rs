//! Whether the write key is due for rotation, and whether the rotations that run by themselves work.

use std::time::Duration;

use dbcrypt_core::database::Db;
use dbcrypt_core::state::stored_keys::WRITES_UNTIL_DUE;
use dbcrypt_core::state::{self, audit, operations};
use dbcrypt_core::{Checksum, plural::Count};

use crate::Error;
use crate::inspect::Plan;
use crate::operations::managed::UNATTENDED;

/// How far back the audit trail is read for the latest rotation.
const AUDIT_ENTRIES: u32 = 200;

/// Each thing about the write key that needs attention.
pub(super) async fn warnings(
    db: Db<'_>,
    plan: &Plan<'_>,
    current: Option<Checksum>,
    max_age: Option<Duration>,
) -> Result<Vec<String>, Error> {
    let (Some(key), mut warnings) = (current, Vec::new()) else { return Ok(Vec::new()) };
    let stored = plan.managed.as_ref().map(|managed| &managed.stored);
    let recorded =
        plan.records.iter().find(|record| record.checksum == key).map(|record| record.created_at);
    let since = stored.and_then(|stored| stored.find(key)?.writes_since).or(recorded);
    if let Some((since, max_age)) = since.zip(max_age) {
        let age = Duration::from_millis(
            state::now(db).await?.saturating_sub(since).max(0).unsigned_abs(),
        );
        if age > max_age {
            let days = Count(age.as_secs() / 86_400, "day");
            warnings.push(format!(
                "key {key} has been writing for {days}, which is over the limit; rotate it"
            ));
        }
    }
    let Some(stored) = stored else { return Ok(warnings) };
    if stored.writes >= WRITES_UNTIL_DUE {
        warnings.push(format!("key {key} has written too much; run `dbcrypt rotate --generate`"));
    }
    if stored.is_mid_rotation() && operations::all(db).await?.iter().all(|own| own.time_left <= 0) {
        warnings.push("a rotation is unfinished; run `dbcrypt rotate --generate`".into());
    }
    warnings.extend(unattended_failure(db).await?);
    Ok(warnings)
}

/// The latest rotation to end, if it ran by itself and failed. Any later success clears it.
async fn unattended_failure(db: Db<'_>) -> Result<Option<String>, Error> {
    let has_ended = |entry: &audit::AuditEntry| {
        let gave_way = entry.details["gave_way"] == true;
        entry.operation == "rotate"
            && !["started", "interrupted"].contains(&&*entry.outcome)
            && !gave_way
    };
    let latest = audit::load(db, AUDIT_ENTRIES).await?.into_iter().rfind(has_ended);
    let failed =
        latest.filter(|entry| entry.outcome != "done" && entry.details["name"] == UNATTENDED);
    Ok(failed.map(|audit::AuditEntry { details, .. }| {
        let found = details["findings"][0]
            .as_str()
            .map(|column| format!("{column} holds values of an old key"));
        let why =
            details["error"].as_str().or(details["problems"][0].as_str()).or(found.as_deref());
        format!("an instance's own rotation has failed: {}", why.unwrap_or("see `dbcrypt audit`"))
    }))
}
