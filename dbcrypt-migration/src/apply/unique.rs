//! Moves unique searchable columns, whose values have to keep in step with their pins.

use dbcrypt_core::database::{Db, Table};
use dbcrypt_core::state::catalog;

use super::Job;
use crate::Error;
use crate::plan::changes::Task;
use crate::report::Doubt;
use crate::run::Run;
use crate::walk::Conversion;

/// Keeps writers out of the tables until the transaction `db` ends, where the database can.
pub(crate) async fn exclude_writers(db: Db<'_>, tables: &[&Table]) -> Result<(), Error> {
    let locks = tables.iter().filter_map(|table| db.rewriting().exclude_writers(&table.quoted));
    for statement in
        db.rewriting().lock_timeout().map(String::from).into_iter().chain(locks).collect::<Vec<_>>()
    {
        db.run(&statement).await?;
    }
    Ok(())
}

/// Moves unique searchable columns and their pins in one transaction, while writers wait. If a
/// value cannot move, nothing does, and it returns why.
pub(super) async fn switch(
    run: &Run<'_>,
    outer: Db<'_>,
    job: &Job<'_>,
    family: &[&Conversion<'_>],
) -> Result<Option<Doubt>, Error> {
    let transaction = outer.begin().await?;
    let db = Db::from(&transaction);
    exclude_writers(
        db,
        &family.iter().map(|conversion| &conversion.planned.table).collect::<Vec<_>>(),
    )
    .await?;
    let mut done = Vec::new();
    for conversion in family {
        for (task, pin) in conversion.tasks.iter().filter(|(_, pin)| pin.is_some()) {
            for name in task.column.names() {
                catalog::set_pin(db, name, *pin).await?;
            }
        }
        let pass = job.pass(conversion.planned, conversion.tasks(|pin| pin.is_some()), false);
        let stuck = |task: &Task<'_>, why| {
            Some(Doubt::NotSwitched { column: task.column.name.clone(), why })
        };
        let tally = match (pass.tally(run, db).await, pass.tasks.first()) {
            (Err(error), Some(task))
                if error.obstacles().iter().any(|own| own.code == "rejected") =>
            {
                transaction.rollback().await?;
                return Ok(stuck(task, error.to_string()));
            }
            (tally, _) => tally?,
        };
        if let Some((task, _)) =
            pass.tasks.iter().zip(&tally.counts).find(|(_, counts)| counts.stuck > 0)
        {
            transaction.rollback().await?;
            tally.report_checks(run, outer, &pass).await?;
            let first = run.report().faults.last().map(ToString::to_string).unwrap_or_default();
            return Ok(stuck(task, format!("some values cannot, such as {first}")));
        }
        done.push((pass, tally));
    }
    job.check_lease(db).await?;
    run.committing(outer);
    transaction.commit().await?;
    done.iter().for_each(|(pass, tally)| tally.report_changes(run, pass));
    Ok(None)
}
