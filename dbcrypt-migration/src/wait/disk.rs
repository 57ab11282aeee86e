//! Waits for the disk, so that no crash can undo what a proof has seen.

use std::time::{Duration, Instant};

use dbcrypt_core::database::{Db, Flush};

use crate::report::{Doubt, retrying};
use crate::run::Run;
use crate::{Error, Phase};

/// PostgreSQL's background writer may take 30 s.
const PATIENCE: Duration = Duration::from_secs(35);

/// Returns once every commit so far is on disk, or else with the reason why one may not be.
pub(crate) async fn await_disk(run: &Run<'_>, db: Db<'_>) -> Result<Option<Doubt>, Error> {
    let (started, mut awaited) = (Instant::now(), None);
    loop {
        let why = match retrying!(db, db.durability().flush(db, awaited))? {
            Flush::Done => return Ok(None),
            Flush::Impossible(why) => why.into(),
            Flush::Pending(_, remedy) if started.elapsed() > PATIENCE => {
                format!("the latest commits have not reached the disk; {remedy}")
            }
            Flush::Pending(position, _) => {
                awaited = Some(position);
                run.progress(Phase::Waiting, "the disk", 0, None);
                run.check_stop()?;
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            }
        };
        return Ok(Some(Doubt::NotDurable { why }));
    }
}
