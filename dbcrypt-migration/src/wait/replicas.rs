//! Waits for replicas, whose readers need the old key until the rotation has reached them.

use std::time::{Duration, Instant};

use dbcrypt_core::database::Db;

use crate::report::{Doubt, retrying};
use crate::run::Run;
use crate::{Error, Phase};

/// A replica reports its position every 10 s by default.
const PATIENCE: Duration = Duration::from_secs(15);

pub(crate) async fn await_replicas(run: &Run<'_>, db: Db<'_>) -> Result<Vec<Doubt>, Error> {
    let Some(position) = retrying!(db, db.server().log_position(db))? else {
        return Ok(Vec::new());
    };
    let started = Instant::now();
    loop {
        let behind = retrying!(db, db.server().replicas_behind(db, &position))?;
        match behind.iter().find(|(_, name)| !run.settings.allows(name)) {
            Some((kind, name)) if started.elapsed() < PATIENCE => {
                run.progress(Phase::Waiting, &format!("{kind} {name}"), 0, None)
            }
            _ => {
                return Ok(behind
                    .into_iter()
                    .map(|(kind, name)| Doubt::ReplicaBehind { kind, name })
                    .collect());
            }
        }
        run.check_stop()?;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
