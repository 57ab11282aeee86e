//! Reads a table's rows for a person, with their values decrypted. It serves `dbcrypt show`.
//!
//! It promises that no row is handed out before the audit trail has an entry, and that the entry holds no value.

mod filter;
mod reader;
mod shown;

use std::ops::ControlFlow;

use dbcrypt_core::ColumnName;
use dbcrypt_core::boxed::boxed;
use dbcrypt_core::database::{Db, Table, TableName};
use dbcrypt_core::state::audit;
use sea_orm::DatabaseConnection;
use serde_json::json;

pub use shown::Shown;

use crate::Error;
use crate::inspect::{Plan, inspect, why_not_found};
use crate::plan::columns::Columns;
use crate::plan::intent::{Intent, Request};
use crate::plan::{Destroys, Effects, NeedsKeys, PlannedTable, Reads};
use crate::report::{Obstacle, retrying};
use crate::run::{Run, Settings};
use reader::Reader;

const EFFECTS: Effects = Effects {
    needs_keys: NeedsKeys::Always,
    reads: Reads::Plaintexts,
    seals: false,
    adopts: false,
    reassigns: false,
    reveals: false,
    destroys: Destroys::Nothing,
    retires: false,
    catalogs: false,
    defines: false,
    stores_keys: false,
    reports_gaps: true,
};

/// It has no `Debug`, since a filter's value may be secret.
pub struct Query {
    /// `TABLE` or `SCHEMA.TABLE`.
    pub table: String,
    /// Each column, and the value that it must have.
    pub filters: Vec<(String, String)>,
    /// None means all.
    pub columns: Vec<String>,
    /// The names of the obstacles to accept.
    pub allowed: Vec<String>,
}

/// Takes the columns' names and the next rows, and says whether to go on.
pub type Sink<'a> = &'a mut (dyn FnMut(&[String], Vec<Vec<Shown>>) -> ControlFlow<()> + Send);

/// How a query has ended.
#[derive(Default)]
pub struct Summary {
    /// How many rows were handed out.
    pub rows: u64,
    /// What could not be read, or may be missing.
    pub problems: Vec<String>,
    /// What the inspection has warned of.
    pub notes: Vec<String>,
}

impl Query {
    /// Hands out the rows page by page, in the order of their keys.
    pub async fn run(&self, db: &DatabaseConnection, sink: Sink<'_>) -> Result<Summary, Error> {
        let mut settings = Settings { catalog_only: true, ..Settings::default() };
        settings.allowed.0.clone_from(&self.allowed);
        let run = Run::new(db.into(), &settings, "show").await?;
        boxed(self.show(&run, sink)).await.map_err(|error| error.scrubbed(run.db))
    }

    async fn show(&self, run: &Run<'_>, sink: Sink<'_>) -> Result<Summary, Error> {
        let db = run.db;
        let table = self.find_table(db).await?;
        let columns = match &self.columns[..] {
            [] => table.columns.iter().map(|column| column.name.clone()).collect(),
            named => find_columns(db, &table, named.iter().collect()).await?,
        };
        let filtered =
            find_columns(db, &table, self.filters.iter().map(|(name, _)| name).collect()).await?;
        let encrypted = encrypted_among(run, &table, &[&columns[..], &filtered].concat()).await?;
        let plan = boxed(inspect(
            run,
            Request { intent: Intent::Show, effects: EFFECTS, columns: &encrypted },
        ))
        .await?;
        let filters: Vec<_> = filtered
            .iter()
            .zip(&self.filters)
            .map(|(name, (_, value))| (&**name, &**value))
            .collect();
        let readers = family(&plan, &table.name)
            .into_iter()
            .map(|planned| Reader::new(db, &plan, planned, &columns, &filters));
        let readers: Vec<_> = readers.collect::<Result<_, _>>()?;

        if run.must_not_write() {
            return Err(Error::bad_request(
                "this server is a replica, where this could not be audited; run it on the primary",
            ));
        }
        let mut details = json!({ "table": table.short_name().to_string(), "columns": columns, "where": filtered, "allowed": self.allowed });
        retrying!(db, audit::record(db, run.operation(), "started", &details))?;
        let mut summary = Summary {
            problems: plan.gaps().iter().map(ToString::to_string).collect(),
            ..Summary::default()
        };
        let mut outcome = Ok(ControlFlow::Continue(()));
        for reader in &readers {
            if let Ok(ControlFlow::Continue(())) = outcome {
                outcome = reader.read(run, sink, &mut summary).await;
            }
        }
        let word = match outcome {
            Ok(ControlFlow::Continue(())) if summary.problems.is_empty() => "done",
            Ok(ControlFlow::Continue(())) => "incomplete",
            Ok(ControlFlow::Break(())) => "interrupted",
            Err(_) => "failed",
        };
        details["rows"] = summary.rows.into();
        let recorded = audit::record(db, run.operation(), word, &details).await;
        outcome.and(recorded.map_err(Error::from))?;
        Ok(Summary { notes: run.report().notes.clone(), ..summary })
    }

    async fn find_table(&self, db: Db<'_>) -> Result<Table, Error> {
        let name: ColumnName = format!("{}.*", self.table)
            .parse()
            .map_err(|_| Error::bad_request("that is not TABLE or SCHEMA.TABLE"))?;
        match retrying!(db, db.schema().describe(db, &TableName::of(&name)))? {
            Some(table @ Table { shows_only: Some(what), .. }) => {
                Err(Obstacle::NotATable { table: table.short_name(), what }.into())
            }
            Some(table) => Ok(table),
            None => Err(why_not_found(db, &name).await?.into()),
        }
    }
}

/// The names as the table spells them, each once.
async fn find_columns(
    db: Db<'_>,
    table: &Table,
    names: Vec<&String>,
) -> Result<Vec<String>, Error> {
    let mut found = Vec::new();
    for name in names {
        match table.column(name) {
            None => return Err(why_not_found(db, &table.name_of(name)).await?.into()),
            Some(column) if found.contains(&column.name) => {
                return Err(Error::bad_request(format!("{} is named twice", table.name_of(name))));
            }
            Some(column) => found.push(column.name.clone()),
        }
    }
    Ok(found)
}

/// The encrypted ones among these columns. The inspection needs one, so without any it gets the table's first.
async fn encrypted_among(
    run: &Run<'_>,
    table: &Table,
    names: &[String],
) -> Result<Vec<String>, Error> {
    let all = retrying!(run.db, Columns::load(run.db, run.settings))?;
    let encrypted = table
        .columns
        .iter()
        .map(|column| &column.name)
        .filter(|name| all.find(&table.name, name).is_some());
    let (wanted, others): (Vec<_>, Vec<_>) = encrypted.partition(|name| names.contains(name));
    let inspected =
        if wanted.is_empty() { Vec::from_iter(others.first().copied()) } else { wanted };
    if inspected.is_empty() {
        let table = table.short_name();
        return Err(Error::bad_request(format!(
            "{table} has no encrypted column; `dbcrypt status` lists them"
        )));
    }
    Ok(inspected.into_iter().map(|name| table.name_of(name).to_string()).collect())
}

/// The table, and those that inherit from it.
fn family<'a>(plan: &'a Plan<'_>, name: &TableName) -> Vec<&'a PlannedTable> {
    let find = |name: &TableName| plan.tables.iter().find(|planned| planned.table.name == *name);
    let (mut family, mut visited) = (Vec::from_iter(find(name)), 0);
    while let Some(parent) = family.get(visited).copied() {
        for child in parent.table.children.iter().filter_map(find) {
            if family.iter().all(|known| known.table.name != child.table.name) {
                family.push(child);
            }
        }
        visited += 1;
    }
    family
}
