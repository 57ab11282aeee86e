//! Keeps an operation from running beside another that it could harm, or be harmed by.

use std::collections::HashMap;
use std::time::Duration;

use dbcrypt_core::database::Db;
use dbcrypt_core::state::operations::{self, Lease, Running};

use crate::plan::intent::RotationMode;
use crate::plan::{Claim, Destroys, Subject};
use crate::report::{Concern, Obstacle, retrying};
use crate::run::Run;
use crate::{Error, Phase};

/// A lease that expired this many milliseconds ago is removed even if it is in nobody's way.
const FORGOTTEN: i64 = 3_600_000;

/// Another operation's lease, and what it means for this one.
struct Rival {
    lease: Running,
    obstacle: Obstacle,
}

impl Rival {
    fn is_expired(&self) -> bool {
        self.lease.time_left <= 0
    }

    /// Whether the operator has asked to stop it.
    fn is_allowed(&self, run: &Run<'_>) -> bool {
        self.obstacle.name().is_some_and(|name| run.settings.allows(&name))
    }
}

/// The leases, expired or not, that conflict with `claim`.
async fn find(
    db: Db<'_>,
    subject: &Subject<'_>,
    claim: &Claim,
    own: Option<&Lease>,
) -> Result<Vec<Rival>, Error> {
    if subject.intent.rotation_mode() == Some(RotationMode::Rehearsal) {
        return Ok(Vec::new());
    }
    let rival = |lease: Running| {
        let other = Claim::parse(&lease.claim);
        if Some(lease.id) == own.map(Lease::id) || !claim.conflicts_with(&other) {
            return None;
        }
        let unheld = other.held_keys.iter().copied().find(|key| !claim.held_keys.contains(key));
        let Claim { operation, actor, write_key, .. } = other;
        let obstacle = match unheld.filter(|_| subject.effects.destroys == Destroys::Values) {
            Some(key) => Obstacle::KeyInUse { operation, actor, key },
            None => Obstacle::Operation { operation, actor, key: write_key },
        };
        Some(Rival { lease, obstacle })
    };
    Ok(operations::all(db).await?.into_iter().filter_map(rival).collect())
}

/// Waits for conflicting leases to expire, and gives up as soon as one is renewed. A dry run waits
/// for nobody, and only warns, unless a prompt follows it.
pub(crate) async fn are_absent(
    run: &Run<'_>,
    subject: &Subject<'_>,
    alters: bool,
) -> Result<Vec<Concern>, Error> {
    if !subject.is_installed || !subject.effects.writes() || subject.lacks_its_key() {
        return Ok(Vec::new());
    }
    let (claim, mut first_seen) = (Claim::of(run.operation(), subject, alters), HashMap::new());
    loop {
        let mut rivals = find(run.db, subject, &claim, run.lease.get()).await?;
        rivals.retain(|rival| !rival.is_expired());
        if run.settings.dry_run && !run.settings.is_prompt {
            let later = |rival: Rival| Obstacle::Later { obstacle: rival.obstacle.into() }.warn();
            return Ok(rivals.into_iter().map(later).collect());
        }
        let mut is_renewed = |lease: &Running| {
            *first_seen.entry(lease.id).or_insert(lease.expires_at) != lease.expires_at
        };
        let awaited: Vec<_> = rivals.iter().filter(|rival| !rival.is_allowed(run)).collect();
        match awaited.first() {
            Some(first) if !awaited.iter().any(|rival| is_renewed(&rival.lease)) => {
                let other = Claim::parse(&first.lease.claim);
                let what = format!("the lease of `{}` by {}", other.operation, other.actor);
                run.progress(Phase::Waiting, &what, 0, None);
            }
            _ => return Ok(rivals.into_iter().map(|rival| rival.obstacle.refuse()).collect()),
        }
        run.check_stop()?;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

/// Removes the conflicting leases that have expired, or whose operation is to be stopped.
pub(crate) async fn evict(
    run: &Run<'_>,
    subject: &Subject<'_>,
    claim: &Claim,
) -> Result<(), Error> {
    let db = run.db;
    for rival in retrying!(db, find(db, subject, claim, None))? {
        match (rival.is_allowed(run), rival.is_expired()) {
            (true, _) => retrying!(db, rival.lease.end(db))?,
            (_, true) => retrying!(db, rival.lease.end_unless_renewed(db))?,
            _ => {}
        }
    }
    for lease in retrying!(db, operations::all(db))? {
        if lease.time_left < -FORGOTTEN {
            retrying!(db, lease.end_unless_renewed(db))?;
        }
    }
    Ok(())
}

/// Whether a conflicting lease is there. `db` is the state lock's, so none can be added meanwhile.
pub(crate) async fn any(
    db: Db<'_>,
    subject: &Subject<'_>,
    claim: &Claim,
    own: &Lease,
) -> Result<bool, Error> {
    Ok(!find(db, subject, claim, Some(own)).await?.is_empty())
}
