//! Moves unique searchable columns, whose values have to keep in step with their pins.

use std::collections::BTreeMap;

use dbcrypt_core::database::{Access, Db, Failure, TEMPORARY_PREFIX, Table};
use dbcrypt_core::state::catalog::{self, Pin};

use super::Job;
use super::definitions::redefining;
use crate::Error;
use crate::plan::changes::Task;
use crate::plan::columns::EncryptedColumn;
use crate::plan::{PlannedTable, guards, pins};
use crate::report::{AtOnce, Doubt, Obstacle, WAITING_WRITES, retrying};
use crate::run::Run;
use crate::walk::{Conversion, Moved};

/// Takes each task's column to its pin, in batches where it can. A task whose column cannot get there
/// is taken out, and leaves a doubt.
pub(super) async fn move_all(
    run: &Run<'_>,
    db: Db<'_>,
    job: &Job<'_>,
    conversions: &mut [Conversion<'_>],
) -> Result<Vec<Doubt>, Error> {
    let mut doubts = move_in_batches(run, db, job, conversions).await?;
    doubts.extend(move_at_once(run, db, job, conversions).await?);
    if doubts.is_empty() && job.intent.rotation_mode().is_some() && !db.is_transaction() {
        drop_all_temporary_indexes(run, db, job).await;
    }
    Ok(doubts)
}

/// A task keeps its pin only if batches cannot take its column there.
async fn move_in_batches(
    run: &Run<'_>,
    db: Db<'_>,
    job: &Job<'_>,
    conversions: &mut [Conversion<'_>],
) -> Result<Vec<Doubt>, Error> {
    let mut doubts = Vec::new();
    for Conversion { planned, tasks } in conversions {
        for (task, wanted) in std::mem::take(tasks) {
            let moved = match wanted {
                Some(wanted) => in_batches((run, db), job, (planned, &task), wanted).await?,
                None => Moved::Wholly,
            };
            let column = task.column.name.clone();
            match moved {
                Moved::Wholly => tasks.push((task, None)),
                Moved::Partly(why) => doubts.push(Doubt::NotSwitched {
                    column,
                    rule: "its values change in order",
                    why,
                }),
                Moved::Not(why) => {
                    announce((run, db), job, (planned, task.column), why).await?;
                    tasks.push((task, wanted));
                }
            }
        }
    }
    Ok(doubts)
}

/// An inheriting table follows its parent's pin, so a family of tables moves in one transaction.
async fn move_at_once(
    run: &Run<'_>,
    db: Db<'_>,
    job: &Job<'_>,
    conversions: &mut [Conversion<'_>],
) -> Result<Vec<Doubt>, Error> {
    let mut families = BTreeMap::<_, Vec<_>>::new();
    for conversion in
        conversions.iter().filter(|own| own.tasks.iter().any(|(_, pin)| pin.is_some()))
    {
        families.entry(conversion.planned.root.clone()).or_default().push(conversion);
    }
    let mut stuck = BTreeMap::new();
    for (root, family) in families {
        stuck.extend(retrying!(db, switch(run, db, job, &family))?.map(|doubt| (root, doubt)));
    }
    for conversion in conversions.iter_mut().filter(|own| stuck.contains_key(&own.planned.root)) {
        conversion.tasks.retain(|(_, pin)| pin.is_none());
    }
    Ok(stuck.into_values().collect())
}

async fn drop_all_temporary_indexes(run: &Run<'_>, db: Db<'_>, job: &Job<'_>) {
    for (planned, own) in job.columns().filter(|(_, own)| own.is_pinned()).collect::<Vec<_>>() {
        if let Err(error) = retrying!(db, drop_temporary_indexes(db, planned, own)) {
            let (name, error) = (&own.name, error.scrubbed(db));
            run.note(format!(
                "the temporary index on {name} is left to the next rotation: {error}"
            ));
        }
    }
}

/// The log says it at once, since a run with no prompt shows its report only afterwards.
async fn announce(
    (run, db): (&Run<'_>, Db<'_>),
    job: &Job<'_>,
    (planned, own): (&PlannedTable, &EncryptedColumn),
    why: AtOnce,
) -> Result<(), Error> {
    if job.intent.is_online() && retrying!(db, db.any(&planned.table.source, &own.has_value_sql()))?
    {
        let warning = Obstacle::WritesWait { column: own.name.clone(), why }.report(false);
        tracing::warn!("{}", warning.message);
        run.warn(warning);
    }
    Ok(())
}

async fn in_batches(
    (run, db): (&Run<'_>, Db<'_>),
    job: &Job<'_>,
    (planned, task): (&PlannedTable, &Task<'_>),
    wanted: Pin,
) -> Result<Moved, Error> {
    let own = task.column;
    let mut course = match retrying!(db, pins::course((run, db), job, (planned, own), wanted))? {
        Ok(course) => course,
        Err(why) => return Ok(Moved::Not(why)),
    };
    if course.lacks_index() {
        course.values.access = match redefining!(db, build_index(db, planned, own)) {
            Ok(access) => access,
            Err(error) => return Ok(without_index(db, error)),
        };
    }
    let (tally, moved) = job.pass(planned, [task], false).move_unique(run, &course).await;
    run.report().column(&own.name).changed += tally.changed();
    moved
}

/// A transaction that is in the way is no reason to make every write wait.
fn without_index(db: Db<'_>, error: Error) -> Moved {
    let is_passing = error.as_database().is_some_and(|error| Failure::of(db, error).is_passing());
    let error = error.scrubbed(db);
    if is_passing {
        Moved::Partly(format!(
            "its temporary index was not built: {error}. End the table's long transactions and run this again, or pass `--allow {WAITING_WRITES}`"
        ))
    } else {
        Moved::Not(AtOnce::NoIndex(error.to_string()))
    }
}

async fn build_index(
    db: Db<'_>,
    planned: &PlannedTable,
    own: &EncryptedColumn,
) -> Result<Access, Error> {
    // Another run of this rotation may have built it by now.
    if let Some(access) = pins::usable_index(db, planned, own).await? {
        return Ok(access);
    }
    drop_temporary_indexes(db, planned, own).await?;
    let (table, column) = (&planned.table, &own.column);
    let name = format!("{TEMPORARY_PREFIX}{}", guards::digest_of(table, column));
    Ok(db.marks().create_index(db, (table, column), &name).await?)
}

/// That includes what a run has left that was killed.
async fn drop_temporary_indexes(
    db: Db<'_>,
    planned: &PlannedTable,
    own: &EncryptedColumn,
) -> Result<(), Error> {
    for index in db.marks().indexes(db, (&planned.table, &own.column)).await? {
        if index.name.starts_with(TEMPORARY_PREFIX) {
            db.marks().drop_index(db, &planned.table, &index.name).await?;
        }
    }
    Ok(())
}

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
async fn switch(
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
            Some(Doubt::NotSwitched {
                column: task.column.name.clone(),
                rule: "it changes as a whole or not at all",
                why,
            })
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
            return Ok(stuck(task, tally.report_stuck(run, outer, &pass).await?));
        }
        done.push((pass, tally));
    }
    job.check_lease(db).await?;
    run.committing(outer);
    transaction.commit().await?;
    done.iter().for_each(|(pass, tally)| tally.report_changes(run, pass));
    Ok(None)
}
