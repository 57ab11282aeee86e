//! The task that keeps a lease alive, and puts back state tables that have vanished.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use sea_orm::DbErr;
use tokio::sync::watch;

use super::enrollment::{Enrollment, is_closed};
use super::learning::Survey;
use super::quiet::quietly;
use super::scope::Scope;
use crate::boxed::boxed;
use crate::database::{Db, Failure};
use crate::field::session::{ColumnRules, KeyPermit, LabelCheck};
use crate::registry::{self, Field};
use crate::seaorm::drivers;
use crate::state::catalog::Entry;
use crate::state::lease_files::{self, Stamp};
use crate::state::leases::{self, Usage};
use crate::{Error, metrics};

const BEATS_PER_LEASE: u32 = 4;
/// Tables rarely change, so they are described on every twentieth beat.
const BEATS_PER_SURVEY: u32 = 20;

pub(super) struct Heartbeat {
    enrollment: Arc<Enrollment>,
    stop: watch::Receiver<bool>,
    is_failing: bool,
    is_survey_due: bool,
    /// Of the SQLite file, when it was last read.
    stamp: Option<Stamp>,
    /// For how many beats the catalog has had a setting that no instance has.
    outdated_beats: u32,
}

impl Drop for Heartbeat {
    fn drop(&mut self) {
        self.enrollment.disconnect();
    }
}

impl Heartbeat {
    pub fn new(enrollment: Arc<Enrollment>, stop: watch::Receiver<bool>) -> Self {
        Self {
            enrollment,
            stop,
            is_failing: false,
            is_survey_due: false,
            stamp: None,
            outdated_beats: 0,
        }
    }

    /// A beat is never cancelled: that could cost the pool a connection, and with it an in-memory
    /// database.
    pub async fn run(mut self) {
        let enrollment = self.enrollment.clone();
        let Ok(connection) = enrollment.connection() else { return };
        let (db, interval) = (Db::from(&connection), enrollment.options.lease / BEATS_PER_LEASE);
        for number in 1_u32.. {
            let interval = enrollment.beat_interval(interval);
            let stopped =
                tokio::time::timeout(interval, self.stop.wait_for(|stop| *stop)).await.is_ok();
            let Some(scope) = enrollment.scope.upgrade().filter(|_| !stopped) else { break };
            // A lease in a file would be renewed for ever, without a statement that could fail.
            if drivers::is_closed_sqlite_pool(&connection) {
                return;
            }
            enrollment.set_gauges();
            let known = enrollment.knowledge();
            let any = |check| known.rules.iter().any(|rules| rules.label == check);
            // Migrations often follow the start at once.
            let is_early = number < BEATS_PER_SURVEY && number.is_power_of_two();
            self.is_survey_due |= number % BEATS_PER_SURVEY == 0
                || is_early && any(LabelCheck::Due)
                || any(LabelCheck::Failed)
                || known
                    .rules
                    .iter()
                    .zip(registry::fields())
                    .any(|(rules, field)| is_being_adopted(field, rules));
            if known.in_use.iter().any(|in_use| !in_use.swap(false, Ordering::Relaxed)) {
                continue;
            }
            let name = enrollment.options.name.as_deref().unwrap_or_default();
            match boxed(self.beat(db, &scope))
                .await
                .inspect_err(|_| metrics::count_lease_failure(name))
            {
                Ok(()) => self.is_failing = false,
                Err(error) if is_closed(&error) => return,
                Err(error) if !std::mem::replace(&mut self.is_failing, true) => tracing::warn!(
                    "cannot renew the lease, so each write will check its key in the database: {error}"
                ),
                Err(_) => {}
            }
        }
        enrollment.leave(db).await;
    }

    async fn beat(&mut self, db: Db<'_>, scope: &Scope) -> Result<(), Error> {
        let enrollment = self.enrollment.clone();
        let is_missing = |error: &DbErr| Failure::of(db, error) == Failure::Missing;
        // The lease is renewed even if this fails.
        let followed = enrollment.follow(db).await;
        match self.renew_and_learn(db).await {
            Ok(true) => {
                enrollment.report_writes(db, false).await;
                return followed;
            }
            Err(error)
                if enrollment.options.read_only || !error.as_database().is_some_and(is_missing) =>
            {
                return Err(error);
            }
            _ => {}
        }
        let _gate = scope.gate.lock().await;
        if !enrollment.is_running() {
            return Ok(());
        }
        self.outdated_beats = 0;
        let enrolled = async { enrollment.enroll(&enrollment.inspect().await?).await }.await;
        if enrolled.is_err() {
            // Whatever refused the enrollment, such as a new key, affects the process's writes and
            // lookups too.
            enrollment.refresh().await;
        }
        enrolled
    }

    /// Returns `false` if the process has to enroll again: its row was swept after a long pause,
    /// the tables were emptied, or the catalog is out of date.
    async fn renew_and_learn(&mut self, db: Db<'_>) -> Result<bool, Error> {
        let enrollment = self.enrollment.clone();
        let (id, lease) = (&enrollment.id, enrollment.options.lease);
        let renewed = (!enrollment.options.read_only).then(SystemTime::now);
        let file = enrollment.file.as_ref();
        let file = file.filter(|file| renewed.is_none() || file.extend_lease(id, lease).is_ok());
        let stamp = file.and_then(|file| file.stamp());
        if stamp.is_some() && stamp == self.stamp {
            enrollment.update(|known| {
                if let (KeyPermit::Leased { .. }, Some(from)) = (known.permit, renewed) {
                    enrollment.extend_permit(&mut known.permit, from);
                }
            });
            return Ok(true);
        }
        self.stamp = None;
        if renewed.is_some() {
            let is_renewed = file.is_some()
                && leases::recorded_end(db, id)
                    .await?
                    .is_some_and(|end| !lease_files::is_roll_call(end));
            if !is_renewed && !quietly(leases::renew(db, id, lease)).await? {
                return Ok(false);
            }
        }
        let survey = if self.is_survey_due { Survey::Anew } else { Survey::None };
        let learned = enrollment.learn(db, renewed, survey).await?;
        self.is_survey_due = false;
        if renewed.is_none() {
            self.stamp = stamp;
            return Ok(true);
        }
        let disputed = disputed(&learned.catalog, &enrollment.knowledge().rules);
        if disputed.is_empty() {
            (self.stamp, self.outdated_beats) = (stamp.filter(|_| learned.record.is_some()), 0);
        } else {
            let others = quietly(leases::of_others(db, &enrollment.process)).await?;
            let is_used = |(entry, own): &(&Entry, Usage)| {
                let mut usages = others.iter().filter_map(|lease| lease.usage(&entry.name));
                usages.any(|usage| {
                    usage.searchable == entry.searchable && !usage.is_declared_like(own)
                })
            };
            self.outdated_beats =
                if disputed.iter().all(is_used) { 0 } else { self.outdated_beats + 1 };
        }
        // The wait lets the instances that used the setting restart.
        Ok(learned.record.is_some() && self.outdated_beats <= BEATS_PER_LEASE)
    }
}

/// Whether an `ALTER`, an `encrypt` or late plaintext may come, after which the column is written and searched otherwise.
fn is_being_adopted(field: &Field, rules: &ColumnRules) -> bool {
    rules.has_plaintext || (rules.unfit || rules.pinned) && field.accepts_plaintext()
}

/// The entries that differ from this program's fields, or from what it writes. Each comes with the
/// program's own entry.
fn disputed<'a>(catalog: &'a [Entry], rules: &[ColumnRules]) -> Vec<(&'a Entry, Usage)> {
    let dispute = |(field, rules): (&&Field, &ColumnRules)| {
        let entry = catalog.iter().find(|entry| entry.name == *field.name())?;
        let agrees =
            (field.is_searchable(), field.padding(), &field.binding(), field.search_index())
                == (entry.searchable, entry.padding, &entry.binding, entry.index);
        (!agrees || rules.written_padding.is_some()).then(|| (entry, field.usage()))
    };
    // The catalog follows a column's first field.
    let mut fields: Vec<_> = registry::fields().iter().zip(rules).collect();
    fields.dedup_by_key(|(field, _)| field.name());
    fields.into_iter().filter_map(dispute).collect()
}
