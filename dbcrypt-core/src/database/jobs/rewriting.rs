//! Paging through a table, and changing its rows.

use async_trait::async_trait;
use sea_orm::DbErr;

use crate::database::{Cell, Column, Db, Rows, Sql, Table};

pub struct ByVersion {
    pub table: Table,
    /// Statements that make the transaction give way to any lock, as `NOWAIT` would.
    pub settings: &'static str,
    /// Makes an `update` of these columns into a query. It counts the rows that were stored with the
    /// very bytes that the server was sent.
    pub counting_intact: fn(Sql, &Table, &[&Column]) -> Sql,
}

#[async_trait]
pub trait Rewriting: Send + Sync {
    /// A faster way to run a query of a key and values, where the driver spends more on a row than
    /// the database does. `rest` is the query from `FROM` on. Returns `None` if it does not apply,
    /// as for a value of more than `limit` bytes.
    async fn fetch_packed(
        &self,
        _db: Db<'_>,
        _table: &Table,
        _columns: &[&Column],
        _limit: u64,
        _rest: Sql,
    ) -> Result<Option<Rows>, DbErr> {
        Ok(None)
    }

    /// Compares the table's key with `key`, in index order. `operator` is `>` or `<=`.
    fn compare_key(&self, sql: &mut Sql, table: &Table, operator: &str, key: &[Cell]) {
        if table.key.iter().any(|part| part.operators.is_some()) {
            return table.compare_parts(sql, operator, key);
        }
        sql.push(&format!("({}) {operator} (", table.key_list(|part| &part.sql)));
        for (index, (part, cell)) in table.key.iter().zip(key).enumerate() {
            part.bind(sql.separate(index, ", "), cell);
        }
        sql.push(")");
    }

    /// Ends a `SELECT` so that its rows are locked for rewriting.
    fn row_lock(&self, wait: bool) -> &'static str;

    /// Bounds lock waits for one transaction.
    fn lock_timeout(&self) -> Option<&'static str> {
        None
    }

    /// A statement that gives up on a locked row within seconds, where `lock_timeout` cannot see to that.
    fn impatient(&self, statement: &str) -> String {
        statement.into()
    }

    /// Locks the rows of a query before they are changed, where new readers would queue behind a waiting change.
    /// It waits in short turns, and lets them pass in between.
    async fn lock_in_turns(&self, _db: Db<'_>, _query: Sql) -> Result<(), DbErr> {
        Ok(())
    }

    /// Keeps triggers' notices out of the driver's log, for one transaction.
    fn silence(&self) -> Option<&'static str> {
        None
    }

    /// Runs now the triggers that would wait for the commit.
    fn fire_deferred(&self) -> Option<&'static str> {
        None
    }

    /// Whether the catalog and the session show that nothing can alter a value on its way into the
    /// table. Guards only refuse, so they do not count. Ask after a write, which keeps DDL out.
    async fn stores_as_told(&self, db: Db<'_>, table: &Table) -> Result<bool, DbErr>;

    /// Keeps writers out of a table, and lets readers in, until the transaction ends.
    fn exclude_writers(&self, _quoted_table: &str) -> Option<String> {
        None
    }

    /// The table with, as its key, the version of each row, where an `update` by that is cheaper than
    /// locking the rows first. Such an update misses a row that has changed since it was read.
    fn by_version(&self, _table: &Table) -> Option<ByVersion> {
        None
    }

    /// A faster [`update`](Self::update) of all of `rows`, for keys that have
    /// [`positions`](Rows::positions). It gives them back if it does not apply.
    fn update_by_position(
        &self,
        _table: &Table,
        _columns: &[&Column],
        rows: Rows,
    ) -> Result<Sql, Rows> {
        Err(rows)
    }

    /// How many rows one `update` or `delete` may carry.
    fn rows_per_statement(&self, key_parts: usize, values: usize) -> usize;

    /// Sets `columns` of `rows`, which are in key order. No cell is NULL, and each is of its
    /// column's type.
    fn update(&self, table: &Table, columns: &[&Column], rows: Rows) -> Sql;

    /// `UPDATE` up to and including `SET`.
    fn update_set(&self, table: &Table) -> String {
        format!("UPDATE {} SET ", table.source)
    }

    /// `DELETE` up to and including `WHERE`.
    fn delete_where(&self, table: &Table) -> String {
        format!("DELETE FROM {} WHERE ", table.source)
    }

    /// Why deletes on this connection would ignore foreign keys, if they would.
    async fn ignores_foreign_keys(&self, db: Db<'_>) -> Result<Option<String>, DbErr>;

    /// Prepares a transaction whose deletes [`violations`](Self::violations) is to check.
    async fn begin_deletes(&self, _db: Db<'_>) -> Result<(), DbErr> {
        Ok(())
    }

    /// Checks deferred foreign keys. Where the server's error would not name them, returns a
    /// description of each that is violated, and by how many rows.
    async fn violations(&self, _db: Db<'_>) -> Result<Vec<(String, u64)>, DbErr> {
        Ok(Vec::new())
    }
}
