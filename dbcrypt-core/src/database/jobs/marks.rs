//! Going through a unique column in the order in which writes compare with a [`Mark`].
//!
//! A write compares in the order of the state tables' text. So it needs no right to read its table, and its SQL
//! is the same on every database.

use std::time::Duration;

use async_trait::async_trait;
use sea_orm::{DbErr, Value};

use crate::cipher::format::{self, Storage};
use crate::database::{Cell, Column, Db, Mark, Sql, Table};

/// How the name of an index starts that is built for one rotation.
pub const TEMPORARY_PREFIX: &str = "dbcrypt_moving_";

/// The values of a column that are to get another form.
pub struct OldValues<'a> {
    pub table: &'a Table,
    pub column: &'a Column,
    pub storage: Storage,
    /// The bytes that each starts with.
    pub header: Vec<u8>,
    pub access: Access,
    /// About how many rows the table has.
    pub rows: u64,
}

/// How a batch finds its rows.
#[derive(Clone, PartialEq, Eq)]
pub enum Access {
    /// It reads the whole table, which is small.
    Scan,
    Index(String),
    /// The batches build an index on one slice of the values after another. Their names start with this.
    Slices(String),
}

/// An index that begins with a given column.
pub struct LeadingIndex {
    pub name: String,
    /// Whether it has every row, in the order of the marks.
    pub is_usable: bool,
}

/// The values from the first mark on, and below the second. `None` stands for an end.
pub type Span = (Option<Mark>, Option<Mark>);

#[async_trait]
pub trait Marks: Send + Sync {
    async fn indexes(&self, db: Db<'_>, on: (&Table, &Column)) -> Result<Vec<LeadingIndex>, DbErr>;

    /// Provides a temporary index. It fails if writers would have to wait for the whole of it.
    async fn create_index(
        &self,
        db: Db<'_>,
        on: (&Table, &Column),
        name: &str,
    ) -> Result<Access, DbErr>;

    async fn drop_index(&self, db: Db<'_>, table: &Table, name: &str) -> Result<(), DbErr>;

    /// What stands between `FROM` and the condition of a query for the values from a mark on.
    fn source(&self, values: &OldValues<'_>, _from: Option<Mark>) -> String {
        format!("{} WHERE", values.table.source)
    }

    /// The column, as it is compared with a mark.
    fn ordered(&self, column: &Column) -> String {
        column.sql.clone()
    }

    /// Statements that a batch runs before it locks a pin's row. They wait no longer than `wait`.
    fn before_holding(&self, _wait: Duration) -> Option<String> {
        None
    }

    /// With [`Access::Slices`], builds the index of the slice that `from` is in, and drops the one before.
    /// `db` is the batch's transaction.
    async fn index_slice(
        &self,
        _db: Db<'_>,
        _values: &OldValues<'_>,
        _from: Option<Mark>,
    ) -> Result<(), DbErr> {
        Ok(())
    }

    /// The mark that is about `rows` rows on from `from`, or `None` if the values end before that.
    async fn next(
        &self,
        db: Db<'_>,
        values: &OldValues<'_>,
        from: Option<Mark>,
        rows: u64,
    ) -> Result<Option<Mark>, DbErr> {
        values.next_in_index(db, from, rows).await
    }

    /// Appends a condition for the rows of a span. It may let values of other forms in.
    fn within(&self, db: Db<'_>, sql: &mut Sql, values: &OldValues<'_>, span: Span) {
        values.push_bounds(db, sql, span);
    }
}

impl OldValues<'_> {
    /// The keys of a span's rows, in no order.
    pub async fn keys(&self, db: Db<'_>, span: Span) -> Result<Vec<Vec<Cell>>, DbErr> {
        let mut sql = self.select(db, &self.table.key_list(|part| &part.select), span.0);
        db.marks().within(db, &mut sql, self, span);
        db.fetch(sql).await?.iter().map(|row| self.table.read_key(row)).collect()
    }

    fn select(&self, db: Db<'_>, list: &str, from: Option<Mark>) -> Sql {
        db.sql(format!("SELECT {list} FROM {} ", db.marks().source(self, from)))
    }

    pub(in crate::database) async fn next_in_index(
        &self,
        db: Db<'_>,
        from: Option<Mark>,
        mut rows: u64,
    ) -> Result<Option<Mark>, DbErr> {
        loop {
            let mut sql =
                self.select(db, &db.values().slice(self.column, 1, Mark::PLACE_LENGTH), from);
            self.push_bounds(db, &mut sql, (from, None));
            sql.push(&format!(
                " ORDER BY {} LIMIT 1 OFFSET {rows}",
                db.marks().ordered(self.column)
            ));
            let Some(row) = db.fetch(sql).await?.pop() else { return Ok(None) };
            let start = Cell::read(&row, 0, self.column.cell_type())?.into_bytes();
            // The value may be damaged. Or many rows have it, and those have to move together.
            match start.and_then(|start| Mark::before(&start, self.storage)) {
                Some(mark) if Some(mark) != from => return Ok(Some(mark)),
                _ => rows = rows.saturating_mul(2).max(1),
            }
        }
    }

    /// The bytes at which a span begins and ends.
    pub(in crate::database) fn bounds(&self, (from, to): Span) -> [Vec<u8>; 2] {
        // A text header's last character but one is `0`, and every collation sorts `1` after that.
        let lowest = &self.header[..self.header.len() - usize::from(self.storage == Storage::Text)];
        let mut highest = lowest.to_vec();
        highest[lowest.len() - 1] += 1;
        [(from, lowest.to_vec()), (to, highest)]
            .map(|(mark, end)| mark.map_or(end, |mark| mark.among(&self.header, self.storage)))
    }

    pub(in crate::database) fn push_bounds(&self, db: Db<'_>, sql: &mut Sql, span: Span) {
        let [lowest, highest] = self.bounds(span).map(|bytes| match self.storage {
            Storage::Text => Value::from(format::into_string(bytes)),
            Storage::Binary => bytes.into(),
        });
        let column = db.marks().ordered(self.column);
        sql.push(&format!("{column} >= "))
            .bind(lowest)
            .push(&format!(" AND {column} < "))
            .bind(highest);
    }
}
