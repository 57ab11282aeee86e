//! Counts what a plan would change.

use dbcrypt_core::database::Db;

use super::Plan;
use crate::Error;
use crate::plan::Destroys;
use crate::report::Doubt;
use crate::run::Run;
use crate::walk::{Conversion, name_row};

/// Reports the counts, and returns what would keep the run from its goal. It vouches for nothing.
pub(crate) async fn preview(run: &Run<'_>, plan: &Plan<'_>) -> Result<Vec<Doubt>, Error> {
    let mut doubts = plan.gaps().to_vec();
    for conversion in Conversion::all(run.db, plan) {
        let changed = conversion.preview(run, run.db).await?.changed();
        if changed > 0 && plan.effects.destroys == Destroys::Nothing {
            doubts.extend(broken_checks(run.db, &conversion).await?);
        }
    }
    Ok(doubts)
}

/// Like `preview`, for columns that cannot be read as text until they are altered.
pub(crate) async fn preview_by_count(run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
    let db = run.db;
    for (planned, column) in plan.columns().collect::<Vec<_>>() {
        let condition = column.needs_encrypting_sql(db, plan.keyring.as_ref());
        let values =
            db.count(db.sql(format!("{} WHERE {condition}", planned.table.source))).await?;
        run.report().column(&column.name).changed = values;
    }
    Ok(())
}

/// The checks that rows break already. The server would reject an update of such a row.
async fn broken_checks(db: Db<'_>, conversion: &Conversion<'_>) -> Result<Vec<Doubt>, Error> {
    let (planned, mut doubts) = (conversion.planned, Vec::new());
    let table = &planned.table;
    for (check, condition) in &planned.surroundings.unvalidated_checks {
        let to_change: Vec<_> = (conversion.tasks.iter())
            .map(|(task, _)| task.candidates.clone().unwrap_or_else(|| task.column.has_value_sql()))
            .collect();
        let rows = format!(
            "{} WHERE NOT ({condition}) AND (({}))",
            table.source,
            to_change.join(") OR (")
        );
        let first = format!("SELECT {} FROM {rows} LIMIT 1", table.key_list(|part| &part.select));
        if let Some(first) = db.fetch_unhurried(db.sql(first)).await?.pop() {
            doubts.push(Doubt::BreaksCheck {
                check: check.clone(),
                table: table.short_name(),
                rows: db.count(db.sql(rows)).await?,
                row: name_row(db, table, &table.read_key(&first)?).await?,
            });
        }
    }
    Ok(doubts)
}
