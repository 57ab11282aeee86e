//! Keeps an operation from running behind the back of an application that could not follow it.

use std::collections::HashMap;
use std::time::Duration;

use dbcrypt_core::database::Db;
use dbcrypt_core::state::leases::{self, Lease};
use dbcrypt_core::{Checksum, startup::scope, state};

use crate::error::retrying;
use crate::run::Run;
use crate::{Error, Phase};

/// Why an instance stands in the way, if it does. The flag says that it is this very process.
pub(crate) type Objection<'a> = dyn Fn(&Lease, bool) -> Option<String> + Sync + 'a;

pub(crate) fn lacks(lease: &Lease, key: Checksum) -> Option<String> {
    (!lease.keys.contains(&key))
        .then(|| format!("lacks key {key}; add it to that instance's keys first"))
}

async fn objectors(db: Db<'_>, objection: &Objection<'_>) -> Result<Vec<(Lease, String)>, Error> {
    let process = scope::process()?;
    let objecting = |lease: Lease| {
        let reason = objection(&lease, lease.process == process)?;
        let reason = format!("instance {} {reason}", lease.name);
        Some((lease, reason))
    };
    Ok(leases::live(db).await?.into_iter().filter_map(objecting).collect())
}

fn refusal(objectors: Vec<(Lease, String)>) -> Error {
    Error::refused(objectors.into_iter().map(|(_, reason)| reason).collect::<Vec<_>>().join("\n"))
}

/// Refuses at once if a lease stands in the way.
pub(crate) async fn check(db: Db<'_>, objection: &Objection<'_>) -> Result<(), Error> {
    let objectors = objectors(db, objection).await?;
    if objectors.is_empty() { Ok(()) } else { Err(refusal(objectors)) }
}

/// Waits for the leases that stand in the way to expire, and refuses as soon as one is renewed.
/// A dry run only notes them.
pub(crate) async fn wait(run: &Run<'_>, objection: &Objection<'_>) -> Result<(), Error> {
    let db = run.db;
    if !retrying!(db, state::is_installed(db))? {
        return Ok(());
    }
    let process = scope::process()?;
    let mut expiries: Option<HashMap<String, i64>> = None;
    loop {
        let objectors = retrying!(db, objectors(db, objection))?;
        if run.settings.dry_run {
            objectors
                .into_iter()
                .for_each(|(_, reason)| run.note(format!("this would be refused while {reason}")));
            return Ok(());
        }
        let Some((first, _)) = objectors.first() else { return Ok(()) };
        let seen = expiries.get_or_insert_with(|| {
            objectors.iter().map(|(lease, _)| (lease.id.clone(), lease.expires_at)).collect()
        });
        let is_alive = |lease: &Lease| {
            lease.process == process || seen.get(&lease.id) != Some(&lease.expires_at)
        };
        if objectors.iter().any(|(lease, _)| is_alive(lease)) {
            return Err(refusal(objectors));
        }
        run.progress(Phase::Waiting, &format!("the lease of {}", first.name), 0, None);
        run.check_stop()?;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
