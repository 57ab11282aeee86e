//! Searches the whole database, in one consistent state, wherever values may have been copied to.
//!
//! One snapshot keeps a moving row from being missed. It does not cover DDL, so the scan starts
//! again if a table is no longer the one that was listed.
//!
//! PostgreSQL checks that each table still has the file that it was listed with. MySQL holds every table before
//! the snapshot starts. On SQLite the snapshot covers the schema.

use dbcrypt_core::database::{Db, Engine, Failure, Inventory, ListedTable, TableName};
use dbcrypt_core::state;
use sea_orm::DbErr;

use super::search::{Search, Searched};
use crate::report::{Doubt, retrying};
use crate::run::Run;
use crate::{Error, Phase};

const ATTEMPTS: u32 = 5;

enum Outcome {
    Searched(Searched),
    /// DDL changed a table after it was listed and before it was searched.
    Changed(TableName),
}

struct Scan<'a> {
    run: &'a Run<'a>,
    search: &'a Search<'a>,
}

/// Returns what it finds, and what it cannot look at.
pub(super) async fn scan(
    run: &Run<'_>,
    db: Db<'_>,
    search: &Search<'_>,
) -> Result<Searched, Error> {
    for name in &search.ignored {
        run.note(format!("ignored {name} on request: any value of the old key in it is given up"));
    }
    let (scan, mut attempts) = (Scan { run, search }, 0);
    loop {
        attempts += 1;
        match retrying!(db, scan.attempt(db))? {
            Outcome::Searched(found) => return Ok(found),
            Outcome::Changed(table) if attempts == ATTEMPTS => {
                return Ok(Searched::doubting(Doubt::Unsteady { table }));
            }
            Outcome::Changed(_) => {}
        }
    }
}

/// Returns the definitions that hold a value, or why they cannot be read.
pub(super) async fn definitions(db: Db<'_>, search: &Search<'_>) -> Vec<Doubt> {
    let mut attempts = 0;
    loop {
        attempts += 1;
        match retrying!(db, search.definitions(db)) {
            Ok(doubts) => return doubts,
            // An object that is dropped meanwhile makes the server fail.
            Err(_) if attempts < ATTEMPTS && !db.is_transaction() => {}
            Err(error) => return vec![Doubt::unexamined("the schema", error.scrubbed(db))],
        }
    }
}

impl Scan<'_> {
    async fn attempt(&self, outer: Db<'_>) -> Result<Outcome, Error> {
        let mut all = self.outside_snapshot(outer).await?;
        let (transaction, mut searched) = (outer.snapshot().await?, Vec::new());
        let outcome = self.in_snapshot((&transaction).into(), &mut searched).await;
        let ended = transaction.rollback().await;
        match outcome? {
            Outcome::Searched(found) => ended.map(|()| all.add(found))?,
            changed => return Ok(changed),
        }
        all.add(self.outside_snapshot(outer).await?);
        // DDL in the server's other databases is no reason to start again. What it made is searched now.
        if outer.schema().must_hold_all() {
            for table in self
                .list(outer)
                .await?
                .tables
                .iter()
                .filter(|table| table.is_outlying && !searched.contains(table))
            {
                let transaction = outer.snapshot().await?;
                let outcome = self.table((&transaction).into(), table).await;
                transaction.rollback().await?;
                if let Outcome::Searched(found) = outcome? {
                    all.add(found);
                }
            }
        }
        Ok(Outcome::Searched(all))
    }

    /// Searches the tables that no snapshot covers, each in a transaction of its own. They are read
    /// before the snapshot and after it, so that a row which moves in or out is seen.
    async fn outside_snapshot(&self, db: Db<'_>) -> Result<Searched, Error> {
        let mut all = Searched::default();
        if !db.schema().must_hold_all() {
            return Ok(all);
        }
        for table in db.schema().inventory(db, &self.search.columns.schemas()).await?.tables {
            match table.engine {
                Engine::Transactional => {}
                Engine::Aria if db.is_transaction() => {
                    all.doubts.push(Doubt::Aria { table: table.name })
                }
                Engine::Aria | Engine::Plain => match self.table(db, &table).await? {
                    Outcome::Searched(found) => all.add(found),
                    Outcome::Changed(_) if table.is_outlying => {}
                    Outcome::Changed(table) => all.doubts.push(Doubt::Unsteady { table }),
                },
            }
        }
        Ok(all)
    }

    /// The tables that a snapshot covers.
    async fn list(&self, db: Db<'_>) -> Result<Inventory, DbErr> {
        let mut inventory = db.schema().inventory(db, &self.search.columns.schemas()).await?;
        // Sentinels are values of their keys, by design.
        inventory.tables.retain(|table| {
            table.engine == Engine::Transactional && !state::is_state_table(&table.name.table)
        });
        Ok(inventory)
    }

    async fn in_snapshot(
        &self,
        db: Db<'_>,
        searched: &mut Vec<ListedTable>,
    ) -> Result<Outcome, Error> {
        let Inventory { tables, unlisted } = self.list(db).await?;
        let mut all = Searched::default();
        all.doubts.extend(unlisted.into_iter().map(|database| Doubt::Unlisted { database }));
        if db.schema().must_hold_all()
            && let Some(changed) = self.hold_all(db, &tables).await?
        {
            return Ok(Outcome::Changed(changed));
        }
        for table in tables {
            match self.table(db, &table).await? {
                Outcome::Searched(found) => all.add(found),
                Outcome::Changed(_) if table.is_outlying => continue,
                changed => return Ok(changed),
            }
            searched.push(table);
        }
        for skipped in &self.search.columns.skipped {
            let savepoint = db.snapshot().await?;
            let found = self.search.skipped((&savepoint).into(), skipped).await;
            savepoint.rollback().await?;
            all.doubts.extend(
                found.unwrap_or_else(|error| {
                    vec![Doubt::unexamined(&skipped.name, db.scrub(error))]
                }),
            );
        }
        Ok(Outcome::Searched(all))
    }

    /// Holds the tables, and then starts the snapshot. Returns one that came or went meanwhile.
    async fn hold_all(
        &self,
        db: Db<'_>,
        listed: &[ListedTable],
    ) -> Result<Option<TableName>, Error> {
        let own: Vec<_> = listed.iter().filter(|table| !table.is_outlying).collect();
        for table in &own {
            match db
                .schema()
                .hold(db, table)
                .await
                .map_err(|error| (Failure::of(db, &error), error))
            {
                Ok(_) | Err((Failure::Denied | Failure::Missing, _)) => {}
                Err((_, error)) => return Err(error.into()),
            }
        }
        // The first plain read starts the snapshot.
        state::is_installed(db).await?;
        let now = self.list(db).await?.tables;
        let came = now.iter().find(|table| !table.is_outlying && !own.contains(table));
        Ok(came
            .or(own.into_iter().find(|table| !now.contains(table)))
            .map(|table| table.name.clone()))
    }

    /// A savepoint releases the table's lock afterwards, and keeps a denied query from ending the
    /// transaction.
    async fn table(&self, db: Db<'_>, table: &ListedTable) -> Result<Outcome, Error> {
        let name = &table.name;
        self.run.check_stop()?;
        self.run.progress(Phase::Scanning, &name.to_string(), 0, None);
        let savepoint = db.snapshot().await?;
        let found = hold_and_search((&savepoint).into(), self.search, table).await;
        let ended = savepoint.rollback().await;
        let doubting = |doubt| Outcome::Searched(Searched::doubting(doubt));
        Ok(match found.map_err(|error| (Failure::of(db, &error), error)) {
            Ok(Some(found)) => ended.map(|()| Outcome::Searched(found))?,
            Ok(None) | Err((Failure::Missing | Failure::Redefined, _)) => {
                Outcome::Changed(name.clone())
            }
            Err((Failure::Denied, _)) => {
                doubting(Doubt::unexamined(name, "this role may not read it"))
            }
            Err((Failure::Disconnected, error)) => return Err(error.into()),
            Err((_, error)) => {
                ended.map(|()| doubting(Doubt::unexamined(name, db.scrub(error))))?
            }
        })
    }
}

/// `None` if the table is not the one that was listed.
async fn hold_and_search(
    db: Db<'_>,
    search: &Search<'_>,
    table: &ListedTable,
) -> Result<Option<Searched>, DbErr> {
    let probe = db.snapshot().await?;
    let is_same = match db.schema().hold((&probe).into(), table).await {
        // The search says which columns it cannot read, unless they are ignored or hold no text.
        Err(error) if Failure::of(db, &error) == Failure::Denied => {
            probe.rollback().await.map(|()| true)?
        }
        Err(error) => return probe.rollback().await.and(Err(error)),
        Ok(is_same) => probe.commit().await.map(|()| is_same)?,
    };
    if is_same { search.table(db, &table.name).await.map(Some) } else { Ok(None) }
}
