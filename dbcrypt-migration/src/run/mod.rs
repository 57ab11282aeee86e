//! One run of one operation: its keys, its report so far, and its audit entries.

mod keys;
mod pace;
mod rejections;
mod settings;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Instant;

use dbcrypt_core::database::{Db, Deployment, Table, TableName};
use dbcrypt_core::managed::Opener;
use dbcrypt_core::state::operations::Lease;
use dbcrypt_core::state::{self, audit, kept, stored_keys};
use dbcrypt_core::{escape, metrics, startup::scope};
use sea_orm::DbErr;
use serde_json::json;

use crate::report::{Doubt, Obstacle, retrying};
use crate::{Error, ObstacleReport, Phase, Progress, Report};

pub(crate) use keys::ManagedKeys;
pub(crate) use pace::{BatchSize, Pace};
pub(crate) use settings::{Allowed, Settings};

pub(crate) struct Run<'a> {
    pub db: Db<'a>,
    pub settings: &'a Settings,
    pub pace: Pace,
    pub deployment: Deployment,
    /// It is set once the operation has begun to write.
    pub lease: OnceLock<Lease>,
    /// How many more values it may change, where its preview is a ceiling.
    allowance: Mutex<Option<u64>>,
    pub rejections: rejections::Rejections,
    row_counts: Mutex<HashMap<TableName, u64>>,
    report: Mutex<Report>,
    started: Instant,
    /// Whether a change may have been committed.
    has_committed: AtomicBool,
    opener: tokio::sync::OnceCell<Option<Arc<Opener>>>,
    /// It is set once a new managed key writes, whichever process has brought it in.
    pub has_new_key: OnceLock<()>,
}

pub(crate) fn as_migration(outcome: Result<Report, Error>) -> Result<(), DbErr> {
    let report = outcome?;
    if report.dry_run {
        return Err(DbErr::Migration(format!("{report}\nA dry run is not recorded as applied.")));
    }
    tracing::info!("{report}");
    Ok(())
}

impl<'a> Run<'a> {
    pub async fn new(
        db: Db<'a>,
        settings: &'a Settings,
        operation: &'static str,
    ) -> Result<Self, Error> {
        let report = Report::new(operation, settings.dry_run);
        Ok(Self {
            db,
            settings,
            pace: Pace::new(settings)?,
            deployment: retrying!(db, Deployment::of(db)).map_err(|error| error.scrubbed(db))?,
            lease: OnceLock::new(),
            allowance: Mutex::new(None),
            rejections: Default::default(),
            row_counts: Mutex::default(),
            report: Mutex::new(report),
            started: Instant::now(),
            has_committed: AtomicBool::new(false),
            opener: Default::default(),
            has_new_key: OnceLock::new(),
        })
    }

    pub fn report(&self) -> MutexGuard<'_, Report> {
        self.report.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// What reports, leases and the audit trail call the operation.
    pub fn operation(&self) -> &'static str {
        self.report().operation
    }

    /// How many rows the table had when this run first asked.
    pub async fn rough_count(&self, db: Db<'_>, table: &Table) -> Result<u64, DbErr> {
        let counts = || self.row_counts.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(rows) = counts().get(&table.name) {
            return Ok(*rows);
        }
        let rows = db.count(db.sql(&table.source)).await?;
        counts().insert(table.name.clone(), rows);
        Ok(rows)
    }

    pub fn allow_at_most(&self, values: u64) {
        *self.allowance.lock().unwrap_or_else(PoisonError::into_inner) = Some(values);
    }

    /// Takes values out of the allowance, before they are committed.
    pub fn spend(&self, values: u64) -> Result<(), Error> {
        let mut allowance = self.allowance.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(left) = &mut *allowance {
            let now = vec!["further values to change".into()];
            *left =
                left.checked_sub(values).ok_or(Obstacle::NotAsShown { shown: Vec::new(), now })?;
        }
        Ok(())
    }

    pub fn note(&self, note: String) {
        push_once(&mut self.report().notes, escape::lines(&note));
    }

    /// Reports an obstacle that does not stop the operation.
    pub fn warn(&self, obstacle: ObstacleReport) {
        self.note(obstacle.message.clone());
        push_once(&mut self.report().obstacles, obstacle);
    }

    /// Reports an obstacle that the operator has accepted.
    pub fn accept(&self, obstacle: ObstacleReport) {
        self.note(format!("allowed on request: {}", obstacle.message));
        push_once(&mut self.report().obstacles, obstacle);
    }

    /// For an obstacle that turns up after the inspection.
    pub fn refuse_unless_allowed(&self, obstacle: Obstacle) -> Result<(), Error> {
        if !obstacle.name().is_some_and(|name| self.settings.allows(&name)) {
            return Err(obstacle.into());
        }
        self.accept(obstacle.report(false));
        Ok(())
    }

    /// Reports what keeps the operation from its goal.
    pub fn doubt(&self, doubts: &[Doubt]) {
        for doubt in doubts {
            push_once(&mut self.report().obstacles, doubt.report(true));
            match doubt.finding() {
                Some(finding) => push_once(&mut self.report().findings, finding.clone()),
                None => {
                    let waiver = doubt.name().map(|name| {
                        format!(". Or {}, with `--allow {}`", doubt.risk(), escape::argument(name))
                    });
                    push_once(
                        &mut self.report().problems,
                        escape::line(&format!("{doubt}{}", waiver.unwrap_or_default())),
                    );
                }
            }
        }
    }

    /// Notes that a transaction of `db` is about to commit a change. A savepoint in the operation's
    /// own transaction does not count, since that transaction has yet to commit.
    pub fn committing(&self, db: Db<'_>) {
        self.has_committed
            .fetch_or(!db.is_transaction() || self.db.is_transaction(), Ordering::Relaxed);
    }

    pub fn has_committed(&self) -> bool {
        self.has_committed.load(Ordering::Relaxed)
    }

    /// Whether anyone may be told of its progress.
    pub fn is_watched(&self) -> bool {
        self.settings.observer.is_some() || metrics::ARE_ON
    }

    pub fn progress(&self, phase: Phase, subject: &str, done: u64, total: Option<u64>) {
        if let Some(total) = total {
            metrics::set_progress(self.operation(), &phase, subject, (done, total));
        }
        if let Some(observer) = &self.settings.observer {
            observer(&Progress { phase, subject: &escape::line(subject), done, total });
        }
    }

    pub fn check_stop(&self) -> Result<(), Error> {
        match &self.settings.stop {
            // `finish` fills in the report.
            Some(flag) if flag.load(Ordering::Relaxed) => Err(Error::Interrupted(Box::default())),
            _ => Ok(()),
        }
    }

    /// On a replica even an audit entry could stop the replication, by taking the source's next ID.
    pub fn must_not_write(&self) -> bool {
        let is_copy = self.deployment.source_of(&TableName::unqualified("dbcrypt_audit")).is_some();
        self.deployment.primary.is_some() || is_copy && self.lease.get().is_none()
    }

    /// A managed key's count of writes includes those of operations.
    async fn count_writes(&self, report: &Report) {
        let most = report.columns.iter().map(|column| column.changed).max().unwrap_or(0);
        if let Some(key) =
            report.key.filter(|_| report.managed && most > 0 && !self.db.is_transaction())
            && let Err(error) = stored_keys::add_writes(self.db, key, most).await
        {
            tracing::debug!("the run's writes are not counted: {}", self.db.scrub(error));
        }
    }

    pub async fn finish(self, outcome: Result<(), Error>) -> Result<Report, Error> {
        let mut report = self.report().clone();
        report.seconds = self.started.elapsed().as_secs_f64();
        let outcome = outcome.map_err(|error| error.scrubbed(self.db));
        let word = match &outcome {
            Ok(()) if report.is_clean() && !report.postponed => "done",
            _ if !self.rejections.is_empty() && report.changed() == 0 => "failed",
            Ok(()) | Err(Error::Incomplete(_)) => "incomplete",
            Err(Error::Interrupted(_)) => "interrupted",
            Err(error) if error.as_database().is_some() => "failed",
            Err(_) => "refused",
        };
        if !report.dry_run && !report.not_due {
            metrics::count_operation(report.operation, word);
        }
        // Faults are left out: a primary key can be personal.
        let details = json!({
            "name": self.settings.name,
            "key": report.key,
            "allowed": self.settings.allowed,
            "ignored": self.settings.ignored,
            "retired": report.retired,
            "safe_to_delete": report.safe_to_delete,
            "awaits_commit": report.awaits_commit.then_some(true),
            "kept": report.kept,
            "stored": report.stored,
            "forgotten": report.forgotten,
            "given_up": report.given_up,
            "changed": report.changed(),
            "verified": report.verified(),
            "failed": report.failed(),
            "columns": report.columns.iter().map(|column| column.column.to_string()).collect::<Vec<_>>(),
            "tables": report.tables,
            "findings": report.findings.iter().map(|finding| finding.column.to_string()).collect::<Vec<_>>(),
            "problems": report.problems,
            "notes": report.notes,
            "gave_way": outcome.as_ref().is_err_and(Error::is_about_a_rival).then_some(true),
            "error": outcome.as_ref().err().map(Error::to_string),
        });
        if !report.dry_run
            && !report.not_due
            && !self.must_not_write()
            && state::is_installed(self.db).await.unwrap_or(false)
        {
            // A failure must not end a caller's transaction.
            if !self.db.is_transaction()
                && let Err(error) =
                    async { kept::wipe_expired(self.db, &state::keys::load(self.db).await?).await }
                        .await
            {
                tracing::debug!("an expired key is left for later: {}", self.db.scrub(error));
            }
            self.count_writes(&report).await;
            let record = || audit::record(self.db, report.operation, word, &details);
            // After a failure the database is likely to fail again, and the operator is waiting.
            let recorded = if outcome.is_ok() {
                retrying!(self.db, record())
            } else {
                record().await.map_err(Error::from)
            };
            if let Err(error) = recorded {
                report.notes.push(format!(
                    "the audit entry could not be written: {}",
                    error.scrubbed(self.db)
                ));
            }
            // The caller's transaction may hold the pool's only connection.
            if outcome.is_ok() && !self.db.is_transaction() {
                scope::refresh().await;
            }
        } else {
            audit::trace(report.operation, if report.dry_run { "dry run" } else { word }, &details);
        }
        match outcome {
            Ok(()) if report.is_clean() => Ok(report),
            Ok(()) => Err(Error::Incomplete(report.into())),
            Err(Error::Interrupted(_)) => Err(Error::Interrupted(report.into())),
            Err(error) => Err(error),
        }
    }
}

/// Fails if another operation has taken over. Call it in the transaction that is about to commit.
pub(crate) async fn check_lease(db: Db<'_>, lease: &Lease) -> Result<(), Error> {
    if lease.is_held(db).await? { Ok(()) } else { Err(Obstacle::LeaseLost.into()) }
}

fn push_once<T: PartialEq>(list: &mut Vec<T>, item: T) {
    if !list.contains(&item) {
        list.push(item);
    }
}
