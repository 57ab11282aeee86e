//! Rewrites a table and reads it back, until nothing is left to change.

use dbcrypt_core::Checksum;
use dbcrypt_core::database::Db;
use dbcrypt_core::database::Table;
use dbcrypt_core::state::catalog::{self, Pin};

use super::{Pass, Tally, Task};
use crate::Error;
use crate::error::retrying;
use crate::run::Run;

/// If values still turn up in the old form after this many rounds, something keeps writing them.
const ROUNDS: u32 = 4;

/// A change to all values of some columns of one table.
pub(crate) struct Conversion<'a> {
    pub table: &'a Table,
    /// Each with the pin it has to move to, if it has to be rewritten in one transaction.
    pub work: Vec<(Task<'a>, Option<Pin>)>,
    /// The key being written under.
    pub key: Option<Checksum>,
}

impl Conversion<'_> {
    fn reading(&self) -> Pass<'_> {
        Pass::reading(self.table, self.work.iter().map(|(work, _)| work))
    }

    fn writing(&self, wanted: impl Fn(Option<Pin>) -> bool) -> Pass<'_> {
        let work = self.work.iter().filter(|(_, pin)| wanted(*pin)).map(|(work, _)| work);
        Pass { writes: true, key: self.key, ..Pass::reading(self.table, work) }
    }

    /// Reads every value, and reports what is good and what fails. Returns what would change.
    pub async fn check(&self, run: &Run<'_>, db: Db<'_>) -> Result<Tally, Error> {
        let pass = self.reading();
        let tally = pass.tally(run, db).await?;
        tally.report_checks(run, db, &pass).await?;
        Ok(tally)
    }

    /// Like `check`, and reports what would change as the plan.
    pub async fn preview(&self, run: &Run<'_>, db: Db<'_>) -> Result<(), Error> {
        self.check(run, db).await?.report_changes(run, &self.reading());
        Ok(())
    }

    pub async fn rewrite(&self, run: &Run<'_>, db: Db<'_>, first_round: bool) -> Result<(), Error> {
        let switch = self.writing(|pin| pin.is_some());
        if first_round && !switch.work.is_empty() {
            retrying!(db, self.switch(run, db, &switch))?.report_changes(run, &switch);
        }
        // What turns up in a pinned column after the switch came by another way than dbcrypt.
        let pass =
            Pass { shared: first_round, ..self.writing(|pin| pin.is_none() || !first_round) };
        let (tally, outcome) = pass.run(run, db).await;
        tally.report_changes(run, &pass);
        outcome
    }

    /// Moves unique searchable columns and their pins in one transaction, while writers wait.
    async fn switch(&self, run: &Run<'_>, outer: Db<'_>, pass: &Pass<'_>) -> Result<Tally, Error> {
        let transaction = outer.begin().await?;
        let db = Db::from(&transaction);
        for statement in db
            .rewriting()
            .lock_timeout()
            .map(String::from)
            .into_iter()
            .chain(db.rewriting().exclude_writers(&self.table.quoted))
        {
            db.run(&statement).await?;
        }
        for (work, pin) in self.work.iter().filter(|(_, pin)| pin.is_some()) {
            for name in work.target.names() {
                catalog::set_pin(db, name, *pin).await?;
            }
        }
        let tally = pass.tally(run, db).await?;
        if let Some((work, _)) =
            pass.work.iter().zip(&tally.counts).find(|(_, counts)| counts.stuck > 0)
        {
            tally.report_checks(run, db, pass).await?;
            let first = run.report().faults.last().map(ToString::to_string).unwrap_or_default();
            return Err(Error::refused(format!(
                "{} is unique, so it changes as a whole or not at all, and some values cannot, such as {first}",
                work.target.entry.name
            )));
        }
        transaction.commit().await?;
        Ok(tally)
    }
}

/// Runs the conversions, or in a dry run previews them.
pub(crate) async fn converge(
    run: &Run<'_>,
    db: Db<'_>,
    conversions: &[Conversion<'_>],
    resuming: bool,
) -> Result<(), Error> {
    if run.settings.dry_run {
        for conversion in conversions {
            conversion.preview(run, db).await?;
        }
        return Ok(());
    }
    let mut unsettled: Vec<_> = conversions.iter().map(|conversion| (conversion, 0)).collect();
    for round in 0..ROUNDS {
        for (conversion, _) in &unsettled {
            conversion.rewrite(run, db, round == 0 && !resuming).await?;
        }
        let tables: Vec<_> = unsettled.iter().map(|(conversion, _)| conversion.table).collect();
        await_writers(run, db, &tables).await?;
        for (conversion, left) in &mut unsettled {
            *left = conversion.check(run, db).await?.changed();
        }
        unsettled.retain(|(_, left)| *left > 0);
        if unsettled.is_empty() {
            break;
        }
    }
    for (conversion, left) in unsettled {
        let table = conversion.table.short_name();
        run.problem(format!("{left} values of {table} were written in the old form meanwhile; stop what writes them, and run this again"));
    }
    Ok(())
}

/// A transaction that is still open may hold a value that no reader can see yet.
pub(crate) async fn await_writers(
    run: &Run<'_>,
    db: Db<'_>,
    tables: &[&Table],
) -> Result<(), Error> {
    if !retrying!(db, db.writers().await_writers(db, tables))? {
        run.problem("not proven: a transaction that wrote to an encrypted table is still open; end it, and run this again".into());
    }
    Ok(())
}
