//! The database's index on the start of indexed values, and the condition that uses it.

use async_trait::async_trait;
use sea_orm::DbErr;
use sea_orm::sea_query::Expr;

use super::{Dependent, DependentKind};
use crate::ColumnName;
use crate::database::{Column, Db, Table};
use crate::index;

/// How the name of every such index starts.
pub const INDEX_PREFIX: &str = "dbcrypt_index_";

/// This comment opens the condition. It tells a checked connection that the condition is ours.
pub const CANDIDATES: &str = " dbcrypt candidates ";

/// How many characters of a value the index holds: its header, and its index's name and tag.
pub const HEAD: usize = index::OFFSET + index::DIGITS;

/// The rows that may match a search. All of these texts are base64, so they need no escaping.
pub struct Candidates<'a> {
    pub column: &'a ColumnName,
    /// Each header and index name whose tags are known, in the order of their bytes. A value that
    /// starts with none of them is a candidate.
    pub known: Vec<String>,
    /// Each is one of `known`, followed by a tag that the search wants.
    pub heads: Vec<String>,
}

#[async_trait]
pub trait Indexes: Send + Sync {
    fn condition(&self, candidates: Candidates<'_>) -> Expr;

    /// Our indexes on the table. One that is not usable names no column.
    async fn of(&self, db: Db<'_>, table: &Table) -> Result<Vec<Dependent>, DbErr> {
        let mut dependents = db.dependents().of(db, table).await?.dependents;
        dependents.retain(is_search_index);
        Ok(dependents)
    }

    /// The names that a new index on the table cannot have. They stay with a renamed table.
    async fn names(&self, db: Db<'_>, table: &Table) -> Result<Vec<String>, DbErr>;

    /// Builds the index, and lets writers go on where the database can.
    async fn create(&self, db: Db<'_>, on: (&Table, &Column), name: &str) -> Result<(), DbErr>;
}

pub fn is_search_index(dependent: &Dependent) -> bool {
    dependent.kind == DependentKind::ExpressionIndex && dependent.name.starts_with(INDEX_PREFIX)
}

impl Candidates<'_> {
    /// Conditions on `head` for all that lies before, between and after the known values. A tag's
    /// first digit is below 9. `spell` may wrap each comparison, as in a hint for the planner.
    pub(in crate::database) fn gaps(&self, head: &str, spell: fn(String) -> String) -> Vec<String> {
        let after = self.known.iter().map(|known| Some(spell(format!("{head} > '{known}9'"))));
        let before = self.known.iter().map(|known| Some(spell(format!("{head} < '{known}'"))));
        let pairs = [None].into_iter().chain(after).zip(before.chain([None]));
        pairs.map(|(low, high)| Vec::from_iter(low.into_iter().chain(high)).join(" AND ")).collect()
    }
}

/// One condition that holds if any of `parts` does.
pub(in crate::database) fn any(
    parts: impl IntoIterator<Item = String>,
    values: Vec<String>,
) -> Expr {
    let parts = Vec::from_iter(parts).join(" OR ");
    Expr::cust_with_values(format!("(/*{CANDIDATES}*/ {parts})"), values)
}
