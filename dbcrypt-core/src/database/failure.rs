//! What kind of failure a database error is, and retrying the passing ones.

use std::time::{Duration, Instant};

use sea_orm::sqlx::Error as SqlxError;
use sea_orm::sqlx::error::DatabaseError;
use sea_orm::{ConnAcquireErr, DbBackend, DbErr, RuntimeErr};

use super::Db;

const RETRIES: u32 = 8;
/// Each attempt may itself wait for a lock or a connection, so time is bounded too.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// A lock was not granted: a time-out, a deadlock, `NOWAIT` or `SQLITE_BUSY`.
    Locked,
    /// MySQL has ended the statement at its time limit.
    Overdue,
    Disconnected,
    /// The database, table or column is not there.
    Missing,
    /// The table was made anew after the transaction's snapshot.
    Redefined,
    Denied,
    /// A constraint, a trigger or a column's type refused a row. Other rows may pass.
    Rejected,
    Other,
}

pub(super) fn driver_error(error: &DbErr) -> Option<&SqlxError> {
    match error {
        DbErr::Conn(RuntimeErr::SqlxError(inner))
        | DbErr::Exec(RuntimeErr::SqlxError(inner))
        | DbErr::Query(RuntimeErr::SqlxError(inner)) => Some(inner),
        _ => None,
    }
}

impl Failure {
    pub fn of(db: Db<'_>, error: &DbErr) -> Self {
        match (error, driver_error(error)) {
            (_, Some(SqlxError::Database(reported))) => Self::reported(db.backend(), &**reported),
            (DbErr::ConnectionAcquire(ConnAcquireErr::Timeout), _)
            | (_, Some(SqlxError::Io(_) | SqlxError::PoolTimedOut | SqlxError::Protocol(_))) => {
                Self::Disconnected
            }
            _ => Self::Other,
        }
    }

    /// Whether the same step may succeed later.
    pub fn is_passing(self) -> bool {
        matches!(self, Self::Locked | Self::Disconnected | Self::Redefined)
    }

    fn reported(backend: DbBackend, error: &dyn DatabaseError) -> Self {
        let code = code(backend, error);
        match (backend, code.as_str()) {
            (DbBackend::Postgres, code) => match code {
                "40001" | "40P01" | "55P03" => Self::Locked,
                "57P01" | "57P02" | "57P03" | "53300" => Self::Disconnected,
                _ if code.starts_with("08") => Self::Disconnected,
                "42P01" | "42703" | "3D000" | "3F000" => Self::Missing,
                "42501" => Self::Denied,
                "09000" | "27000" | "44000" | "54000" => Self::Rejected,
                _ if ["22", "23", "P0"].iter().any(|class| code.starts_with(class)) => {
                    Self::Rejected
                }
                _ => Self::Other,
            },
            (DbBackend::MySql, code) => match code {
                "1020" | "1180" | "1205" | "1213" | "3572" => Self::Locked,
                // A deadlock, or DDL on Galera, ends the whole transaction with its savepoints.
                // Rolling back to one then fails, and that error may be the one that is passed on.
                "1305" if error.message().contains("SAVEPOINT") => Self::Locked,
                "1969" | "3024" => Self::Overdue,
                "1412" => Self::Redefined,
                "1040" | "1047" | "1053" | "1317" | "1927" | "4031" => Self::Disconnected,
                "1046" | "1049" | "1054" | "1146" => Self::Missing,
                "1044" | "1142" | "1143" | "1227" => Self::Denied,
                "1048" | "1062" | "1264" | "1265" | "1292" | "1365" | "1366" | "1406" | "1451"
                | "1452" | "1586" | "1644" | "1690" | "3819" | "3988" | "4025" => Self::Rejected,
                _ => Self::Other,
            },
            (_, code) => match code.parse::<u32>().map(|extended| extended & 0xff) {
                Ok(5 | 6) => Self::Locked,
                Ok(19) => Self::Rejected,
                _ if ["no such table", "no such column"]
                    .iter()
                    .any(|start| error.message().starts_with(start)) =>
                {
                    Self::Missing
                }
                _ => Self::Other,
            },
        }
    }
}

/// PostgreSQL's SQLSTATE, MySQL's error number, or SQLite's extended result code.
pub(super) fn code(backend: DbBackend, error: &dyn DatabaseError) -> String {
    match backend {
        // Without the driver's type, the number is only in the text, which starts with it.
        DbBackend::MySql => error.to_string().chars().take_while(char::is_ascii_digit).collect(),
        _ => error.code().unwrap_or_default().into_owned(),
    }
}

/// Whether SQLite refused to write, because the file or the connection is read-only.
pub(super) fn is_read_only(error: &DbErr) -> bool {
    let Some(SqlxError::Database(reported)) = driver_error(error) else { return false };
    code(DbBackend::Sqlite, &**reported).parse::<u32>().is_ok_and(|extended| extended & 0xff == 8)
}

/// Bounds the attempts at one step.
#[derive(Default)]
pub struct Retry {
    failures: u32,
    first_failure: Option<Instant>,
}

impl Retry {
    /// Waits if the step is worth another attempt, and gives the error back if not.
    pub async fn after(&mut self, db: Db<'_>, error: DbErr) -> Result<(), DbErr> {
        let passing = Failure::of(db, &error).is_passing();
        let is_spent = self.failures == RETRIES
            || self.first_failure.get_or_insert_with(Instant::now).elapsed() > PATIENCE;
        // The failure may have ended the enclosing transaction, and later statements would then
        // commit one by one.
        if !passing || db.is_transaction() || is_spent {
            return Err(error);
        }
        tracing::debug!(attempt = self.failures + 1, "retrying: {}", db.scrub(error));
        tokio::time::sleep(Duration::from_millis(25 << self.failures)).await;
        self.failures += 1;
        Ok(())
    }
}

/// Awaits `$step` again while it fails with a passing database error.
#[doc(hidden)]
#[macro_export]
macro_rules! retrying {
    ($db:expr, $step:expr) => {
        $crate::retrying!($db, $step, $crate::Error)
    };
    ($db:expr, $step:expr, $error:ty) => {{
        let mut retry = $crate::database::Retry::default();
        loop {
            let error = match $step.await.map_err(<$error>::from) {
                Ok(value) => break Ok(value),
                Err(error) => error,
            };
            let Some(cause) = error.as_database().cloned() else { break Err(error) };
            if retry.after($db, cause).await.is_err() {
                break Err(error);
            }
        }
    }};
}
