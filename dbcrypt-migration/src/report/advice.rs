//! What a status means: what needs attention, and which command would work next.

use dbcrypt_core::plural::Count;

use crate::{KeyStatus, KeyVerdict, StatusReport};

/// What stands between a key and its retirement. It never advises a command that would refuse.
/// `is_pinned` says that a unique column is written under the key, which only a rotation changes.
pub(crate) fn for_key(key: &KeyStatus, is_pinned: bool, status: &StatusReport) -> Option<String> {
    if !matches!(key.verdict, KeyVerdict::InUse | KeyVerdict::NotProven) {
        return None;
    }
    let current =
        status.keys.iter().find(|key| key.verdict == KeyVerdict::Current && key.configured);
    let (is_retired, checksum) = (key.retired_at.is_some(), key.checksum);
    let is_written =
        |checksum| status.instances.iter().any(|instance| instance.write_key == checksum);
    Some(match current.map(|key| key.checksum) {
        _ if is_retired && key.verdict == KeyVerdict::NotProven => format!(
            "The notes say why. To use an option that they name, run `dbcrypt retire {checksum}` with it."
        ),
        _ if status.keys.iter().all(|key| !key.configured) => {
            format!(
                "Set DBCRYPT_{} to see what to do.",
                if status.managed { "ROOT_KEY" } else { "KEYS" }
            )
        }
        Some(_)
            if key.stored
                && (key.configured || key.recoverable)
                && status.start_refusal.is_none() =>
        {
            format!("Run `dbcrypt {}`.", if key.configured { "rotate" } else { "recover" })
        }
        _ if !key.configured && !key.recoverable && key.values == 0 && !key.wraps.is_empty() => {
            let forget: Vec<_> =
                key.wraps.iter().map(|kept| format!("`dbcrypt forget {kept}`")).collect();
            format!("Add it to the keys and run `dbcrypt rotate`, or run {}.", forget.join(" and "))
        }
        _ if !key.configured
            && !is_retired
            && key.values == 0
            && !is_written(checksum)
            && !is_pinned =>
        {
            format!("Add it to the keys, or run `dbcrypt retire {checksum}`.")
        }
        _ if !key.configured && key.kept_until.is_none() => "Add it to the keys.".into(),
        Some(current) if status.start_refusal.is_none() => {
            let command = if key.configured || key.values == 0 { "rotate" } else { "recover" };
            if status.instances.iter().any(|instance| instance.write_key != current) {
                format!("First make key {current} the first key of every instance.")
            } else {
                format!("Run `dbcrypt {command}`.")
            }
        }
        _ => "First correct the keys, as the start of this report says.".into(),
    })
}

/// All but what the notes say.
pub(crate) fn attention(status: &StatusReport) -> Vec<String> {
    let mut all = Vec::new();
    all.extend(
        status
            .start_refusal
            .as_ref()
            .map(|_| "the application could not start with these keys".into()),
    );
    all.extend(status.columns.is_empty().then(|| "no encrypted column was found".into()));
    for column in &status.columns {
        let name = &column.column;
        for (count, what) in [(column.old, "under another key"), (column.plaintext, "in plaintext")]
        {
            all.extend((count > 0).then(|| format!("{name} has {} {what}", Count(count, "value"))));
        }
        all.extend(column.needs_rotation.then(|| format!("{name} needs a rotation")));
        all.extend(
            column
                .needs_database_index
                .then(|| format!("{name} lacks its database index; run `dbcrypt index`")),
        );
    }
    for key in &status.keys {
        let is_open = matches!(key.verdict, KeyVerdict::InUse | KeyVerdict::NotProven);
        all.extend(is_open.then(|| format!("key {} cannot be deleted yet", key.checksum)));
    }
    let lacking =
        |key| status.instances.iter().filter(|instance| !instance.keys.contains(&key)).count();
    if let Some((key, count @ 1..)) = status.current_key.map(|key| (key, lacking(key))) {
        all.push(format!("key {key} is missing from {}", Count(count as u64, "instance")));
    }
    all
}
