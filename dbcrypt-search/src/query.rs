//! A search, as the caller builds it.

use std::fmt;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use dbcrypt_core::__private::EntityColumn;
use dbcrypt_core::index::folding::Folding;
use futures_util::stream::BoxStream;
use sea_orm::sea_query::NullOrdering;
use sea_orm::{DbErr, EntityTrait, Select, StreamTrait, Value};

use crate::condition::{Condition, Place};
use crate::order::Direction;
use crate::plan::Plan;
use crate::scan;

const DEFAULT_BUDGET: u64 = 1_000_000;

/// An entity whose model has `#[dbcrypt::model]`.
#[diagnostic::on_unimplemented(note = "put #[dbcrypt::model] on the entity's model")]
pub trait Searchable: EntityTrait<Column: EntityColumn, Model: 'static> {}

impl<E: EntityTrait<Column: EntityColumn, Model: 'static>> Searchable for E {}

/// Adds `.search()` to a query.
pub trait Search<E: Searchable> {
    /// Starts a search among the query's rows. Put the filters on plain columns before this, where the
    /// database applies them. Set the order, the limit and the offset after it.
    fn search(self) -> SearchQuery<E>;
}

impl<E: Searchable> Search<E> for Select<E> {
    fn search(self) -> SearchQuery<E> {
        SearchQuery {
            select: self,
            conditions: Vec::new(),
            closures: Vec::new(),
            order: Vec::new(),
            folding: Folding::default(),
            after: None,
            limit: None,
            offset: 0,
            budget: DEFAULT_BUDGET,
        }
    }
}

pub(crate) type Closure<M> = Arc<dyn Fn(&M) -> bool + Send + Sync>;

/// Conditions and an order on any fields, encrypted or plain. A row has to meet every condition.
///
/// Values compare as their Rust type does. NULL is in no range and matches no pattern. Rows that tie are
/// in the order of their primary key, and so are all rows if no order is set.
#[derive(Clone)]
#[must_use]
pub struct SearchQuery<E: Searchable> {
    pub(crate) select: Select<E>,
    pub(crate) conditions: Vec<(E::Column, Condition)>,
    pub(crate) closures: Vec<Closure<E::Model>>,
    pub(crate) order: Vec<(E::Column, Direction)>,
    pub(crate) folding: Folding,
    pub(crate) after: Option<E::Model>,
    pub(crate) limit: Option<u64>,
    pub(crate) offset: u64,
    pub(crate) budget: u64,
}

/// It shows no value.
impl<E: Searchable> fmt::Debug for SearchQuery<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SearchQuery")
            .field("table", &E::default().table_name())
            .finish_non_exhaustive()
    }
}

impl<E: Searchable> SearchQuery<E> {
    fn with(mut self, column: E::Column, condition: Condition) -> Self {
        self.conditions.push((column, condition));
        self
    }

    /// The field equals `value`. `None` finds NULL.
    pub fn eq(self, column: E::Column, value: impl Into<Value>) -> Self {
        self.is_in(column, [value])
    }

    /// The field differs from `value`. As in Rust, NULL differs from every value.
    pub fn ne(self, column: E::Column, value: impl Into<Value>) -> Self {
        self.with(column, Condition::NotAmong(vec![value.into()]))
    }

    /// The field equals any of `values`.
    #[doc(alias = "any_of")]
    pub fn is_in(self, column: E::Column, values: impl IntoIterator<Item: Into<Value>>) -> Self {
        self.with(column, Condition::Among(values.into_iter().map(Into::into).collect()))
    }

    /// The field is less than `value`.
    pub fn lt(self, column: E::Column, value: impl Into<Value>) -> Self {
        self.with(column, Condition::Range(Unbounded, Excluded(value.into())))
    }

    /// The field is at most `value`.
    pub fn lte(self, column: E::Column, value: impl Into<Value>) -> Self {
        self.with(column, Condition::Range(Unbounded, Included(value.into())))
    }

    /// The field is greater than `value`.
    pub fn gt(self, column: E::Column, value: impl Into<Value>) -> Self {
        self.with(column, Condition::Range(Excluded(value.into()), Unbounded))
    }

    /// The field is at least `value`.
    pub fn gte(self, column: E::Column, value: impl Into<Value>) -> Self {
        self.with(column, Condition::Range(Included(value.into()), Unbounded))
    }

    /// The field is from `low` to `high`, both included.
    pub fn between<V: Into<Value>>(self, column: E::Column, low: V, high: V) -> Self {
        self.with(column, Condition::Range(Included(low.into()), Included(high.into())))
    }

    /// The text starts with `start`. `%` and `_` are ordinary characters.
    pub fn starts_with(self, column: E::Column, start: impl Into<String>) -> Self {
        self.with(column, Condition::Pattern(Place::Start, start.into()))
    }

    /// The text ends with `end`.
    pub fn ends_with(self, column: E::Column, end: impl Into<String>) -> Self {
        self.with(column, Condition::Pattern(Place::End, end.into()))
    }

    /// The text contains `part`.
    pub fn contains(self, column: E::Column, part: impl Into<String>) -> Self {
        self.with(column, Condition::Pattern(Place::Anywhere, part.into()))
    }

    /// `test` holds for the model. It gets only rows that meet the other conditions, and may get one
    /// more than once.
    pub fn matching(mut self, test: impl Fn(&E::Model) -> bool + Send + Sync + 'static) -> Self {
        self.closures.push(Arc::new(test));
        self
    }

    /// Compares and sorts all text of this search without regard to case.
    pub fn ignore_case(mut self) -> Self {
        self.folding.case = true;
        self
    }

    /// Compares and sorts all text of this search without regard to accents.
    pub fn ignore_accents(mut self) -> Self {
        self.folding.accents = true;
        self
    }

    /// Sorts by this field next, with NULL first.
    pub fn order_by_asc(mut self, column: E::Column) -> Self {
        self.order.push((column, Direction::ASCENDING));
        self
    }

    /// Sorts by this field next, from the greatest value down, with NULL last.
    pub fn order_by_desc(mut self, column: E::Column) -> Self {
        self.order.push((column, Direction::DESCENDING));
        self
    }

    /// Says where NULL goes, for the field that was last added to the order.
    pub fn nulls(mut self, place: NullOrdering) -> Self {
        if let Some((_, direction)) = self.order.last_mut() {
            direction.nulls_first = place == NullOrdering::First;
        }
        self
    }

    /// Starts after this row's place in the order, which gives the next page. The row need no longer exist.
    pub fn after(mut self, last: &E::Model) -> Self {
        self.after = Some(last.clone());
        self
    }

    /// Returns at most this many rows.
    pub fn limit(mut self, rows: impl Into<Option<u64>>) -> Self {
        self.limit = rows.into();
        self
    }

    /// Leaves out the first rows.
    pub fn offset(mut self, rows: u64) -> Self {
        self.offset = rows;
        self
    }

    /// Fails if the search has to look at more rows than this; a million by default.
    pub fn budget(mut self, rows: u64) -> Self {
        self.budget = rows;
        self
    }

    /// The matching rows.
    pub async fn all(self, db: &impl StreamTrait) -> Result<Vec<E::Model>, DbErr> {
        scan::best(Plan::new(self, db.get_database_backend())?, db).await
    }

    /// The first matching row.
    pub async fn one(self, db: &impl StreamTrait) -> Result<Option<E::Model>, DbErr> {
        let limit = self.limit.unwrap_or(1).min(1);
        Ok(self.limit(limit).all(db).await?.pop())
    }

    /// How many rows match. Like SeaORM's `count`, it ignores the limit and the offset.
    pub async fn count(self, db: &impl StreamTrait) -> Result<u64, DbErr> {
        scan::count(Plan::new(self, db.get_database_backend())?, db).await
    }

    /// The matching rows, one by one. If the database can sort them, they are not held in memory, and
    /// the stream may end in an error after some rows.
    pub async fn stream<'a>(
        self,
        db: &'a impl StreamTrait,
    ) -> Result<BoxStream<'a, Result<E::Model, DbErr>>, DbErr> {
        scan::stream(Plan::new(self, db.get_database_backend())?, db).await
    }

    /// The statement that reads the rows to look at, for `EXPLAIN`. A search adds a `LIMIT` to it.
    pub fn candidates(self, backend: sea_orm::DbBackend) -> Result<sea_orm::Statement, DbErr> {
        Ok(backend.build(&Plan::new(self, backend)?.sorted()))
    }
}
