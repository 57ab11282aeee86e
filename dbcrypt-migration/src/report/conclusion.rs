//! The last words of a report.

use dbcrypt_core::{Checksum, escape};

use super::TIME;
use crate::{KeptKey, Report};

pub(crate) fn of(report: &Report) -> String {
    let retired = Checksum::list(&report.retired);
    match (report.operation, report.key) {
        (operation @ ("rotate" | "retire"), _) if !report.is_clean() => {
            format!("{operation} did not finish: keep every key.")
        }
        ("reconcile", _) if !report.is_clean() && !report.lost_owners.is_empty() && !report.dry_run => {
            "The store is in use again, and refuses writes for the lost owners. Restore a later backup of it, or remove their values, and run this again. To give them new secrets and leave their old values unreadable, pass `--allow lost-secrets`.".into()
        }
        (operation, _) if !report.is_clean() => format!("{operation} did not succeed."),
        _ if report.not_due => "No rotation is due: nothing was changed.".into(),
        _ if report.dry_run => "Dry run: nothing was changed.".into(),
        ("rotate", Some(key)) => {
            let values = match report.changed() {
                0 => format!("Nothing was rotated: every value was already under key {key}."),
                _ => format!("Every value is under key {key}."),
            };
            match retired.is_empty() {
                true => format!("{values} No key was retired: keep every key."),
                false => format!("{values} {}", retirement(report)),
            }
        }
        ("manage", _) if !report.managed => {
            "The database no longer stores its keys. Keep DBCRYPT_KEYS safe: it is the only way to the data.".into()
        }
        ("manage", _) => format!(
            "The database stores its keys: {}. Give each instance the root key in place of DBCRYPT_KEYS.
Keep the root key safe: it is the only way to the data. Backups made before now still need DBCRYPT_KEYS.",
            Checksum::list(&report.stored)
        ),
        ("rewrap", _) => format!(
            "Rewrapped: {}. Make the new root key every instance's DBCRYPT_ROOT_KEY.
Earlier backups need the old root key. It also opens these keys in any such backup, so after a leak run `dbcrypt rotate --generate` too.",
            Checksum::list(&report.stored)
        ),
        ("retire", _) => retirement(report),
        ("purge", _) if !retired.is_empty() => {
            format!("Retired: {retired}. The application can start with a new key.")
        }
        ("forget", _) => format!(
            "Forgotten: {}. Backups made while it was kept still have it.",
            Checksum::list(&report.forgotten)
        ),
        ("mask", Some(key)) => format!(
            "Every encrypted value is made up, and is under key {key}. Plain columns are as they were.
This server's files and logs still have the original's ciphertext and keys, so hand over a dump."
        ),
        ("erase", _) => "Erased. The erasure store's own backups and logs have the secret until they expire.".into(),
        ("verify", _) if report.columns.iter().any(|column| column.erased > 0) => {
            "Every value decrypts, or was erased.".into()
        }
        ("verify", _) if report.verified() == 1 => "The 1 value decrypts.".into(),
        _ if !report.clearing.is_empty() => format!(
            "Done. The old plaintext still lingers in the tables' files and the planner's statistics. To clear it there, run this in order, when no older transaction is open:\n{};\n\
             It stays in backups, replicas' files and the database's logs until they expire. Reissue any secret that you can.",
            escape::lines(&report.clearing.join(";\n"))
        ),
        ("verify", _) => format!("All {} values decrypt.", report.verified()),
        _ => "Done.".into(),
    }
}

/// Nobody has a managed key in a configuration, so there is nothing to delete.
fn managed_retirement(report: &Report) -> String {
    let how = if report.safe_to_delete.is_empty() {
        "without a proof"
    } else {
        "and proven to be out of use"
    };
    let stays = report.stored.iter().map(|key| {
        format!(
            "\nThe database stores key {key} for `dbcrypt recover`, until `dbcrypt forget {key}`."
        )
    });
    format!("Retired, {how}: {}.{}", Checksum::list(&report.retired), stays.collect::<String>())
}

fn retirement(report: &Report) -> String {
    if report.managed && report.stored == report.retired {
        return managed_retirement(report);
    }
    let (safe, keys) = (
        Checksum::list(&report.safe_to_delete),
        if report.retired.len() == 1 { "key" } else { "keys" },
    );
    let rest: Vec<_> = report.keyring.iter().filter(|key| !report.retired.contains(key)).collect();
    let verdict = match (report.key, &rest[..]) {
        _ if report.awaits_commit => {
            format!(
                "Keep the old {keys} until this transaction has committed, and `dbcrypt status` has a proof."
            )
        }
        _ if safe.is_empty() => {
            format!("That was on request, without a proof: keep a copy of the old {keys}.")
        }
        (Some(key), [_]) => {
            format!(
                "It is now safe to delete the old {keys} from the configuration: set DBCRYPT_KEYS to key {key} alone."
            )
        }
        _ => format!(
            "It is now safe to delete the old {keys} from the configuration: {safe}, and no other."
        ),
    };
    let kept = report.kept.iter().map(|KeptKey { checksum, until }| {
        format!("\nThe database keeps key {checksum} until {}, for `dbcrypt recover`. `dbcrypt forget {checksum}` destroys it now.", until.format(TIME))
    });
    format!(
        "Retired: {}.\n{verdict}\nBackups made before now still need the old {keys}.{}",
        Checksum::list(&report.retired),
        kept.collect::<String>()
    )
}
