//! Checks a paged pass against a count that does not page.
//!
//! Paging trusts that a key reads back exactly, and that `>` agrees with `ORDER BY`. Where either
//! fails, rewriting and verifying would skip the same rows.

use std::collections::BTreeMap;

use dbcrypt_core::database::{Db, Table};

use super::ranges::{boundary, push_range};
use super::tally::Seen;
use crate::Error;
use crate::report::{Obstacle, retrying};

/// Inside a transaction of the caller's, other writers can still show between two statements.
const ATTEMPTS: u32 = 3;

/// The rows that queries without paging have counted, by each table's `source`.
pub(crate) type RowCounts = BTreeMap<String, u64>;

/// The rows that a pass has seen. They may not be all, until it is confirmed.
#[must_use]
pub(crate) struct Coverage {
    pub(super) table: Table,
    pub(super) seen: Seen,
}

impl Coverage {
    /// Fails if paging misses rows. It counts the table itself, unless `counts` has it.
    pub async fn confirm(&self, db: Db<'_>, counts: &RowCounts) -> Result<(), Error> {
        let counted = counts.get(&self.table.source).copied();
        retrying!(db, all_rows_were_seen(db, &self.table, self.seen, counted))
    }
}

pub(crate) fn out_of_order(table: &Table) -> Error {
    Obstacle::OutOfOrder { table: table.short_name() }.into()
}

async fn all_rows_were_seen(
    db: Db<'_>,
    table: &Table,
    seen: Seen,
    counted: Option<u64>,
) -> Result<(), Error> {
    let rows = match counted {
        Some(rows) => rows,
        None => db.count(db.sql(&table.source)).await?,
    };
    if rows == seen.rows {
        return Ok(());
    }
    // Concurrent writers may explain the difference. So page over the keys again, in one snapshot.
    let page = seen.largest_page.max(1);
    for _ in 0..ATTEMPTS {
        let transaction = db.snapshot().await?;
        let agrees = pages_add_up((&transaction).into(), table, page).await?;
        transaction.commit().await?;
        if agrees {
            return Ok(());
        }
    }
    Err(out_of_order(table))
}

async fn pages_add_up(db: Db<'_>, table: &Table, page: u64) -> Result<bool, Error> {
    let (total, mut paged, mut after) = (db.count(db.sql(&table.source)).await?, 0, None);
    while paged <= total
        && let Some(last) = boundary(db, table, after.as_deref(), page).await?
    {
        (paged, after) = (paged + page, Some(last));
    }
    let mut rest = db.sql(&table.source);
    push_range(&mut rest, db, table, after.as_deref(), None);
    Ok(paged + db.count(rest).await? == total)
}
