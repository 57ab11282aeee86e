//! Replication: the sources that keep values of their own, and the replicas whose readers need the
//! old key until the rotation has reached them.

use std::time::{Duration, Instant};

use dbcrypt_core::database::{Db, Feed, Replica, Table, TableName};

use crate::report::{Doubt, retrying};
use crate::run::Run;
use crate::{Error, Phase};

/// A PostgreSQL replica reports its position every 10 s by default.
const PATIENCE: Duration = Duration::from_secs(15);

/// Each server that this one receives the keys or one of these tables from, with the first such table.
pub(crate) fn sources<'r, 't>(
    run: &'r Run<'_>,
    tables: impl Iterator<Item = &'t Table>,
) -> Vec<(TableName, &'r Feed)> {
    let keys = TableName::unqualified("dbcrypt_keys");
    let mut sources = Vec::<(_, &Feed)>::new();
    for (name, short) in
        tables.map(|table| (table.name.clone(), table.short_name())).chain([(keys.clone(), keys)])
    {
        let is_new = |feed: &&Feed| sources.iter().all(|(_, known)| known.name != feed.name);
        if let Some(feed) = run.deployment.source_of(&name).filter(is_new) {
            sources.push((short, feed));
        }
    }
    sources
}

/// The replicas whose progress cannot be seen, so that waiting would not help.
pub(crate) async fn out_of_sight(db: Db<'_>) -> Result<Vec<Doubt>, Error> {
    let behind = retrying!(db, db.replication().behind(db, &[]))?;
    Ok(behind.into_iter().filter(|replica| !replica.is_in_sight).map(doubt).collect())
}

pub(crate) async fn await_replicas(run: &Run<'_>, db: Db<'_>) -> Result<Vec<Doubt>, Error> {
    let (started, mut behind) = (Instant::now(), Vec::new());
    loop {
        behind = retrying!(db, db.replication().behind(db, &behind))?;
        match behind
            .iter()
            .find(|replica| replica.is_in_sight && !run.settings.allows(&replica.name))
        {
            Some(Replica { kind, name, .. }) if started.elapsed() < PATIENCE => {
                run.progress(Phase::Waiting, &format!("{kind} {name}"), 0, None)
            }
            _ => return Ok(behind.into_iter().map(doubt).collect()),
        }
        run.check_stop()?;
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

fn doubt(Replica { kind, name, is_in_sight, remedy, .. }: Replica) -> Doubt {
    match is_in_sight {
        true => Doubt::ReplicaBehind { kind, name, remedy },
        false => Doubt::ReplicaUnseen { kind, name, remedy },
    }
}
