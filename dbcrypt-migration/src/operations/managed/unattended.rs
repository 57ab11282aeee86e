//! The rotation that an instance runs by itself.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use dbcrypt_core::startup::KeyWatch;
use dbcrypt_core::state::operations;
use sea_orm::DatabaseConnection;

use crate::{Error, RotateKeys};

/// What the audit trail has in place of a migration's name.
pub const NAME: &str = "unattended";

const TICK: Duration = Duration::from_millis(500);
/// After an attempt, the instance's view of the keys is current again by then.
const PAUSE: Duration = Duration::from_secs(4);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(3600);
const ROWS_PER_SECOND: u32 = 2000;

/// Rotates whenever the write key is `period` old, for as long as the instance runs.
pub fn rotate_unattended(watch: KeyWatch, period: Duration) {
    let first_back_off = (period / 4).clamp(PAUSE, Duration::from_secs(60));
    tokio::spawn(async move {
        let (mut earliest, mut back_off) = (Instant::now(), first_back_off);
        while watch.is_running() {
            if Instant::now() >= earliest && watch.is_rotation_due(period) {
                let pause = match watch.run(|db| Box::pin(attempt(db, &watch, period))).await {
                    Some(Err(error)) => {
                        tracing::error!(
                            "a rotation has failed, and is tried again in {} s: {error}",
                            back_off.as_secs()
                        );
                        let later = (back_off * 2).min(LONGEST_BACK_OFF);
                        std::mem::replace(&mut back_off, later)
                    }
                    _ => PAUSE,
                };
                earliest = Instant::now() + pause;
                if pause == PAUSE && !watch.is_rotation_due(period) {
                    back_off = first_back_off;
                }
            }
            tokio::time::sleep(TICK).await;
        }
    });
}

/// It is no failure if another operation is at work, or the instance ends.
async fn attempt(db: DatabaseConnection, watch: &KeyWatch, period: Duration) -> Result<(), Error> {
    if operations::all((&db).into()).await?.iter().any(|other| other.time_left > 0) {
        return Ok(());
    }
    let stop = Arc::new(AtomicBool::new(false));
    let rotate = RotateKeys::new(NAME).if_older_than(period).unattended().stop_when(stop.clone());
    let rotate =
        watch.allowed().into_iter().filter(|name| !name.is_empty()).fold(rotate, RotateKeys::allow);
    let rotate = rotate.rate_limit(ROWS_PER_SECOND).jobs(1);
    let mut rotation = pin!(rotate.run(&db));
    let outcome = loop {
        match tokio::time::timeout(TICK, &mut rotation).await {
            Ok(outcome) => break outcome,
            Err(_) => stop.store(!watch.is_running(), Ordering::Relaxed),
        }
    };
    match outcome {
        Ok(report) if report.postponed => Err(Error::Incomplete(report.into())),
        Ok(report) => {
            tracing::info!("{report}");
            Ok(())
        }
        Err(Error::Interrupted(_)) => Ok(()),
        Err(error) if error.is_about_a_rival() => Ok(()),
        Err(error) => Err(error),
    }
}
