//! A unique column in the order of its bytes.
//!
//! Writers wait while SQLite builds an index. So a temporary one is built in slices, each of which sorts few rows.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::{BACKEND, Sqlite};
use crate::cipher::format::Storage;
use crate::database::jobs::{Access, LeadingIndex, Marks, OldValues, Span};
use crate::database::statement::quote;
use crate::database::{Column, Db, Mark, Table};

const INDEXES: &str = "
    SELECT l.name, NOT l.partial AND NOT EXISTS (
        SELECT 1 FROM pragma_index_xinfo(l.name, t.schema) WHERE upper(coll) <> 'BINARY')
    FROM (SELECT ? AS name, ? AS schema) t, pragma_index_list(t.name, t.schema) l, pragma_index_info(l.name, t.schema) i
    WHERE i.seqno = 0 AND i.name = ?";

#[async_trait]
impl Marks for Sqlite {
    async fn indexes(
        &self,
        db: Db<'_>,
        (table, column): (&Table, &Column),
    ) -> Result<Vec<LeadingIndex>, DbErr> {
        // A connection learns of the others' DDL only when it reads.
        let (transaction, master) = (db.snapshot().await?, table.name.sibling("sqlite_master"));
        let db = Db::from(&transaction);
        db.number(format!("SELECT count(*) FROM {}", master.quoted(BACKEND))).await?;
        let names = vec![
            (&table.name.table).into(),
            table.name.schema.clone().into(),
            (&column.name).into(),
        ];
        let rows: Vec<(String, i64)> = db.query(INDEXES, names).await?;
        transaction.commit().await?;
        Ok(rows
            .into_iter()
            .map(|(name, usable)| LeadingIndex { name, is_usable: usable != 0 })
            .collect())
    }

    async fn drop_index(&self, db: Db<'_>, table: &Table, name: &str) -> Result<(), DbErr> {
        let statement =
            format!("DROP INDEX IF EXISTS {}", table.name.sibling(name).quoted(BACKEND));
        db.altering().run(db, &[statement]).await
    }

    async fn create_index(
        &self,
        _: Db<'_>,
        _: (&Table, &Column),
        name: &str,
    ) -> Result<Access, DbErr> {
        Ok(Access::Slices(name.into()))
    }

    fn source(&self, values: &OldValues<'_>, from: Option<Mark>) -> String {
        let through = |index: &str| {
            format!("{} AS t INDEXED BY {} WHERE", values.table.quoted, quote(BACKEND, index))
        };
        match &values.access {
            Access::Scan => format!("{} WHERE", values.table.source),
            Access::Index(name) => through(name),
            Access::Slices(stem) => {
                let slice = Slice::at(values, from);
                format!("{} {} AND", through(&slice.index(stem)), slice.condition())
            }
        }
    }

    async fn index_slice(
        &self,
        db: Db<'_>,
        values: &OldValues<'_>,
        from: Option<Mark>,
    ) -> Result<(), DbErr> {
        let Access::Slices(stem) = &values.access else { return Ok(()) };
        let (slice, table) = (Slice::at(values, from), values.table);
        let earlier = Slice { number: slice.number.wrapping_sub(1), ..slice };
        let [index, earlier] =
            [&slice, &earlier].map(|own| table.name.sibling(&own.index(stem)).quoted(BACKEND));
        db.run(&format!(
            "DROP INDEX IF EXISTS {earlier}; CREATE INDEX IF NOT EXISTS {index} ON {} ({} COLLATE BINARY) WHERE {}",
            quote(BACKEND, &table.name.table),
            values.column.quoted,
            slice.condition()
        ))
        .await
    }

    async fn next(
        &self,
        db: Db<'_>,
        values: &OldValues<'_>,
        from: Option<Mark>,
        rows: u64,
    ) -> Result<Option<Mark>, DbErr> {
        let next = values.next_in_index(db, from, rows).await?;
        let is_sliced = matches!(values.access, Access::Slices(_));
        Ok(next.or_else(|| Slice::at(values, from).span().1.filter(|_| is_sliced)))
    }
}

/// A sixteenth of the values.
struct Slice<'a> {
    values: &'a OldValues<'a>,
    number: u8,
}

impl<'a> Slice<'a> {
    fn at(values: &'a OldValues<'a>, mark: Option<Mark>) -> Self {
        let mut slice = Self { values, number: 0 };
        while slice.span().1.zip(mark).is_some_and(|(end, mark)| end.as_bytes() <= mark.as_bytes())
        {
            slice.number += 1;
        }
        slice
    }

    fn span(&self) -> Span {
        let mark = |part| Mark::at_sixteenth(&self.values.header, self.values.storage, part);
        (mark(self.number).filter(|_| self.number > 0), mark(self.number + 1))
    }

    fn index(&self, stem: &str) -> String {
        format!("{stem}_{}", self.number)
    }

    /// A query can use a partial index only if it repeats the condition. The `+` keeps the planner from
    /// taking these bounds in place of a batch's.
    fn condition(&self) -> String {
        let [lowest, highest] =
            self.values.bounds(self.span()).map(|bytes| match self.values.storage {
                Storage::Text => format!("'{}'", String::from_utf8_lossy(&bytes)),
                Storage::Binary => format!("x'{}'", hex::encode(bytes)),
            });
        let column = format!("(+{}) COLLATE BINARY", self.values.column.quoted);
        format!("{column} >= {lowest} AND {column} < {highest}")
    }
}
