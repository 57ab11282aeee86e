//! Fetches keys while a hook waits, for a process that no rotation has waited for.
//!
//! It uses a connection and a runtime of its own, since the caller may hold the last of either.

use std::sync::{Arc, Weak, mpsc};
use std::time::{Duration, Instant};

use super::{Follower, STALE, beat};
use crate::Error;
use crate::field::session::KeyFetcher;
use crate::managed::background;
use crate::seaorm::drivers;
use crate::startup::{Enrollment, lock};

/// Long enough for a serverless database to wake.
const DEADLINE: Duration = Duration::from_secs(10);
/// The least time between two fetches, so that damaged values cannot make every read connect.
const PAUSE: Duration = Duration::from_secs(1);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

impl KeyFetcher for Enrollment {
    fn fetch_if_stale(&self) {
        let is_stale = |follower: &&Arc<Follower>| {
            let looks = lock(&follower.looks);
            looks.under_way == 0 && !looks.latest.elapsed().is_ok_and(|age| age < STALE)
        };
        if self.follower().filter(is_stale).is_some() {
            self.fetch();
        }
    }

    fn fetch(&self) {
        let Some(follower) = self.follower().filter(|_| self.is_running()) else { return };
        let mut earliest = lock(&follower.fetching);
        if Instant::now() < *earliest {
            return;
        }
        let ((sender, receiver), this) = (mpsc::channel(), self.this.clone());
        let outcome = background::spawn(look(this, sender)).map_err(Error::from).and_then(|_| {
            let late = |_| Error::setup("the database or the root key did not answer in time");
            receiver.recv_timeout(DEADLINE).map_err(late)?
        });
        *earliest = Instant::now() + if outcome.is_ok() { PAUSE } else { PAUSE_AFTER_FAILURE };
        if let Err(error) = outcome {
            tracing::error!("cannot look for new managed keys: {error}");
        }
    }
}

async fn look(enrollment: Weak<Enrollment>, answer: mpsc::Sender<Result<(), Error>>) {
    let Some(enrollment) = enrollment.upgrade() else { return };
    let twin = enrollment.connection().ok().as_ref().and_then(drivers::twin);
    let outcome = async {
        let Some((follower, twin)) = enrollment.follower().zip(twin.as_ref()) else {
            return Err(Error::setup("this kind of connection cannot be opened a second time"));
        };
        let started = std::time::SystemTime::now();
        enrollment.take_up(follower, &beat::read(twin.into()).await?, None).await;
        lock(&follower.looks).latest = started;
        Ok(())
    };
    // The caller may have stopped waiting.
    let _ = answer.send(Box::pin(outcome).await);
    if let Some(twin) = twin {
        let _ = twin.close().await;
    }
}
