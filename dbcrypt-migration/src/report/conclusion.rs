//! The last words of a report.

use dbcrypt_core::Checksum;

use super::TIME;
use crate::{KeptKey, Report};

const LINGERING: &str = "Done. The old plaintext still lingers in backups, replicas' files, the database's logs and its free pages.
To clear the pages, run VACUUM FULL on PostgreSQL, OPTIMIZE TABLE on MySQL, or VACUUM on SQLite. Reissue any secret that you can.";

pub(crate) fn of(report: &Report) -> String {
    let retired = Checksum::list(&report.retired);
    match (report.operation, report.key) {
        (operation @ ("rotate" | "retire"), _) if !report.is_clean() => {
            format!("{operation} did not finish: keep every key.")
        }
        (operation, _) if !report.is_clean() => format!("{operation} did not succeed."),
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
        ("retire", _) => retirement(report),
        ("purge", _) if !retired.is_empty() => {
            format!("Retired: {retired}. The application can start with a new key.")
        }
        ("forget", _) => format!(
            "Forgotten: {}. Backups made while it was kept still have it.",
            Checksum::list(&report.forgotten)
        ),
        ("verify", _) if report.verified() == 1 => "The 1 value decrypts.".into(),
        ("encrypt", _) if report.changed() > 0 => LINGERING.into(),
        ("verify", _) => format!("All {} values decrypt.", report.verified()),
        _ => "Done.".into(),
    }
}

fn retirement(report: &Report) -> String {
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
