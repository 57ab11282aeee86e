//! Applies a purge, measures how far it reached, and holds that to its forecast.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering};

use dbcrypt_core::database::{Db, OnDelete};
use dbcrypt_core::plural::Count;

use super::converge::verify;
use super::{Job, Verification};
use crate::inspect::cascade::Reach;
use crate::inspect::{Forecast, fingerprint};
use crate::plan::changes::{self, Verdict};
use crate::report::Obstacle;
use crate::run::Run;
use crate::{Error, Report, TableReport};

struct Measure {
    /// For each table: its rows, and the NULLs in foreign keys that a delete sets to NULL.
    counts: Vec<(u64, u64)>,
    violations: Vec<(String, u64)>,
}

/// `db` is a transaction that sees one snapshot, so that other writers do not affect the counts.
/// After an error the caller has to roll it back.
pub(crate) async fn purge(
    run: &Run<'_>,
    db: Db<'_>,
    job: &Job<'_>,
    forecast: &Forecast,
) -> Result<Verification, Error> {
    // The inspection may have asked another connection of the pool.
    let ignores_them = db.rewriting().ignores_foreign_keys(db).await?;
    if let Some(why) = ignores_them.clone() {
        run.refuse_unless_allowed(Obstacle::ForeignKeysOff { why })?;
    }
    db.rewriting().begin_deletes(db).await?;
    let (reach, unforeseen) = (&forecast.reach, &AtomicU64::new(0));
    let before = measure(db, reach).await?;
    for planned in reach.children_first(&job.tables) {
        let tasks =
            planned.columns.iter().filter_map(|own| changes::task(db, job, &planned.table, own));
        let tasks: Vec<_> = tasks
            .map(|task| {
                task.observed(move |cell, verdict| {
                    let is_foreseen = |doomed: &HashSet<u64>| doomed.contains(&fingerprint(cell));
                    if matches!(verdict, Verdict::Null | Verdict::DeleteRow)
                        && !forecast.doomed.as_ref().is_none_or(is_foreseen)
                    {
                        unforeseen.fetch_add(1, Ordering::Relaxed);
                    }
                })
            })
            .collect();
        let pass = job.pass(planned, &tasks, false);
        pass.tally(run, db).await?.report_changes(run, &pass);
    }
    let after = measure(db, reach).await?;
    let is_new = |(constraint, rows): &&(String, u64)| {
        !before
            .violations
            .iter()
            .any(|(known, known_rows)| known == constraint && known_rows >= rows)
    };
    if let Some((constraint, _)) =
        after.violations.iter().find(is_new).filter(|_| ignores_them.is_none())
    {
        return Err(Obstacle::Blocking { foreign_key: constraint.clone() }.into());
    }
    let reports = reach.tables.iter().zip(before.counts.iter().zip(&after.counts)).map(
        |(table, (before, after))| TableReport {
            table: table.short_name().to_string(),
            deleted: before.0.saturating_sub(after.0),
            detached: after.1.saturating_sub(before.1),
        },
    );
    run.report().tables = reports.filter(|report| report.deleted + report.detached > 0).collect();
    let excess = excess(forecast, &run.report(), unforeseen.load(Ordering::Relaxed));
    if let Some(excess) = excess {
        run.refuse_unless_allowed(excess)?;
    }
    verify(run, db, job).await
}

/// What the purge has done beyond its forecast.
fn excess(forecast: &Forecast, done: &Report, unforeseen: u64) -> Option<Obstacle> {
    let (mut shown, mut now) = (Vec::new(), Vec::new());
    let foreseen: u64 = forecast.losses.iter().map(|loss| loss.values).sum();
    if let more @ 1.. = unforeseen.max(done.changed().saturating_sub(foreseen)) {
        shown.push(format!("{} to lose", Count(foreseen, "value")));
        now.push(format!("{} that it did not show", Count(more, "value")));
    }
    for table in done.tables.iter().filter(|_| forecast.is_exact) {
        let expected = forecast.tables.iter().find(|expected| expected.table == table.table);
        if expected.is_none_or(|own| table.deleted > own.deleted || table.detached > own.detached) {
            shown.extend(expected.map(TableReport::forecast));
            now.push(table.forecast());
        }
    }
    (!now.is_empty()).then_some(Obstacle::NotAsShown { shown, now })
}

async fn measure(db: Db<'_>, reach: &Reach) -> Result<Measure, Error> {
    let violations = db.rewriting().violations(db).await?;
    let mut counts = Vec::new();
    for table in &reach.tables {
        let mut detached = 0;
        for key in reach
            .foreign_keys
            .iter()
            .filter(|key| key.child == table.name && key.on_delete == OnDelete::Detach)
        {
            let nulls: Vec<_> = key
                .columns
                .iter()
                .map(|(column, _)| format!("t.{} IS NULL", db.quote(column)))
                .collect();
            detached +=
                db.count(db.sql(format!("{} WHERE {}", table.source, nulls.join(" OR ")))).await?;
        }
        counts.push((db.count(db.sql(&table.source)).await?, detached));
    }
    Ok(Measure { counts, violations })
}
