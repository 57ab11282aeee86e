//! Creates and drops the database's indexes for search.

use dbcrypt_core::database::{Column, Db, INDEX_PREFIX, Table};

use super::Job;
use super::definitions::redefining;
use crate::Error;
use crate::plan::columns::EncryptedColumn;
use crate::plan::guards;
use crate::report::retrying;
use crate::run::Run;

/// Leaves each of the job's columns with an index if it is `wanted`, and without one if not.
pub(crate) async fn set_indexes(
    run: &Run<'_>,
    job: &Job<'_>,
    wanted: impl Fn(&EncryptedColumn) -> bool,
) -> Result<(), Error> {
    for (planned, own) in job.columns().collect::<Vec<_>>() {
        retrying!(run.db, job.check_lease(run.db))?;
        redefining!(run.db, set_index(run.db, (&planned.table, &own.column), wanted(own)))?;
    }
    Ok(())
}

async fn set_index(
    db: Db<'_>,
    (table, column): (&Table, &Column),
    is_wanted: bool,
) -> Result<(), Error> {
    let mut has_index = false;
    for index in db.indexes().of(db, table).await? {
        let is_its = index.uses.includes(&column.name);
        // The build of such an index was interrupted.
        let is_unusable = index.name.starts_with(&stem(table, column))
            && !table.columns.iter().any(|any| index.uses.includes(&any.name));
        if is_its && is_wanted {
            has_index = true;
        } else if is_its || is_unusable {
            let statements =
                db.rewriting().lock_timeout().map(String::from).into_iter().chain([index.remedy]);
            db.altering().run(db, &Vec::from_iter(statements)).await?;
        }
    }
    if is_wanted && !has_index {
        // A renamed table or column may have taken the name along.
        let taken = db.indexes().names(db, table).await?;
        let mut names = (0..=taken.len()).map(|count| format!("{}{count}", stem(table, column)));
        let name = names.find(|name| !taken.contains(name)).unwrap_or_default();
        db.indexes().create(db, (table, column), &name).await?;
    }
    Ok(())
}

fn stem(table: &Table, column: &Column) -> String {
    format!("{INDEX_PREFIX}{}_", guards::digest_of(table, column))
}
