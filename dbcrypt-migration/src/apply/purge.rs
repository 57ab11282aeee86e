//! Applies a purge, and measures how far it reached by counting before and after.

use dbcrypt_core::database::{Db, OnDelete};

use super::{Verification, verify};
use crate::inspect::Plan;
use crate::inspect::cascade::Reach;
use crate::plan::changes;
use crate::report::Obstacle;
use crate::run::Run;
use crate::walk::Pass;
use crate::{Error, TableReport};

struct Measure {
    /// For each table: its rows, and the NULLs in foreign keys that a delete sets to NULL.
    counts: Vec<(u64, u64)>,
    violations: Vec<(String, u64)>,
}

/// `db` is a transaction that sees one snapshot, so that the counts show its doing alone.
pub(crate) async fn purge(
    run: &Run<'_>,
    db: Db<'_>,
    plan: &Plan<'_>,
    reach: &Reach,
) -> Result<Verification, Error> {
    if let Some(why) = db.rewriting().begin_deletes(db).await? {
        return Err(Obstacle::ForeignKeysOff { why }.into());
    }
    let before = measure(db, reach).await?;
    for planned in reach.children_first(&plan.tables) {
        let tasks: Vec<_> = planned
            .columns
            .iter()
            .filter_map(|column| changes::task(db, plan, &planned.table, column))
            .collect();
        let pass = Pass::writing(plan, planned, &tasks, false);
        pass.tally(run, db).await?.report_changes(run, &pass);
    }
    let after = measure(db, reach).await?;
    let is_new = |(constraint, rows): &&(String, u64)| {
        !before
            .violations
            .iter()
            .any(|(known, known_rows)| known == constraint && known_rows >= rows)
    };
    if let Some((constraint, _)) = after.violations.iter().find(is_new) {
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
    verify(run, db, plan).await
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
