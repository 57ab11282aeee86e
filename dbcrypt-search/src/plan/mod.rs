//! A search, checked against its entity: what the database does, and what is left to decide for each row.

mod judge;

use dbcrypt_core::comparing::Datum;
use dbcrypt_core::index::folding::Folding;
use sea_orm::sea_query::SelectStatement;
use sea_orm::{
    DbBackend, DbErr, FromQueryResult, IdenStatic, Iterable, ModelTrait, PrimaryKeyToColumn,
    QueryTrait,
};

pub(crate) use judge::Match;

use crate::column::Deciding;
use crate::condition::Test;
use crate::order::{Direction, Rank, Sorting};
use crate::query::Closure;
use crate::{SearchError, SearchQuery, Searchable, narrowing};

pub(crate) struct Plan<M> {
    /// The rows to look at, in no order.
    pub select: SelectStatement,
    pub backend: DbBackend,
    columns: Vec<Deciding>,
    /// Their values in the current row. The outer `None` is a cell that has not been read, and the inner one is NULL.
    cells: Vec<Option<Option<Datum>>>,
    tests: Vec<Test>,
    closures: Vec<Closure<M>>,
    order: Vec<Sorting>,
    /// How many columns, from the first of the order on, the database sorts by.
    pub presorted: usize,
    after: Option<Vec<Rank>>,
    pub limit: Option<u64>,
    pub offset: u64,
    pub budget: u64,
}

/// The column's place in `columns`, to which it is added if need be.
fn slot<E: Searchable>(columns: &mut Vec<Deciding>, column: E::Column) -> usize {
    columns.iter().position(|known| known.name.column == column.as_str()).unwrap_or_else(|| {
        columns.push(Deciding::of::<E>(column));
        columns.len() - 1
    })
}

fn has_order_or_limit(select: &SelectStatement, backend: DbBackend) -> bool {
    let mut bare = select.clone();
    bare.clear_order_by().reset_limit().reset_offset();
    // A statement that has a NaN does not even equal itself.
    bare != *select && backend.build(&bare).sql != backend.build(select).sql
}

impl<M: ModelTrait + FromQueryResult> Plan<M> {
    pub fn new<E: Searchable<Model = M>>(
        query: SearchQuery<E>,
        backend: DbBackend,
    ) -> Result<Self, SearchError>
    where
        M: ModelTrait<Entity = E>,
    {
        let SearchQuery {
            select,
            conditions,
            closures,
            order: asked,
            folding,
            after,
            limit,
            offset,
            budget,
        } = query;
        let (mut select, mut columns) = (select.into_query(), Vec::new());
        if has_order_or_limit(&select, backend) {
            return Err(SearchError::OrderedBefore);
        }
        let mut tests = Vec::new();
        for (column, condition) in conditions {
            let slot = slot::<E>(&mut columns, column);
            tests.push(Test::new((slot, &columns[slot]), condition, folding)?);
        }
        // A plain column costs no decryption, and may spare one.
        tests.sort_by_key(|test| columns[test.slot].field().is_some());

        let (mut order, mut cursor) = (Vec::new(), Vec::new());
        let ties =
            E::PrimaryKey::iter().map(|part| (part.into_column(), Direction::ASCENDING, true));
        for (column, direction, is_tie) in
            asked.into_iter().map(|(column, direction)| (column, direction, false)).chain(ties)
        {
            let slot = slot::<E>(&mut columns, column);
            let own = &columns[slot];
            if !is_tie && own.comparing.order.is_none() {
                return Err(SearchError::NotComparable(own.name.clone()));
            }
            let folding = Some(folding).filter(|folding| {
                *folding != Folding::default() && !is_tie && own.is_of::<String>()
            });
            if !order.iter().any(|known: &Sorting| (known.slot, known.folding) == (slot, folding)) {
                order.push(Sorting { slot, direction, folding });
                cursor.extend(after.as_ref().map(|last| last.get(column)));
            }
        }
        let is_for_database =
            |sorting: &&Sorting| sorting.is_for_database(backend, &columns[sorting.slot]);
        let presorted = order.iter().take_while(is_for_database).count();
        if let Some((first, value)) =
            order[..presorted].first().zip(cursor.first()).filter(|(_, value)| value.is_some())
        {
            select.and_where(first.onwards(&columns[first.slot], value.clone()));
        }
        let rank = |(sorting, value): (&Sorting, _)| {
            let column: &Deciding = &columns[sorting.slot];
            Ok(sorting.rank(column, column.datum(value)?))
        };
        let after = after.map(|_| order.iter().zip(cursor).map(rank).collect()).transpose()?;

        let cells = columns.iter().map(|_| None).collect();
        let mut plan = Self {
            select,
            backend,
            columns,
            cells,
            tests,
            closures,
            order,
            presorted,
            after,
            limit,
            offset,
            budget,
        };
        let narrowed = plan
            .tests_by_column()
            .filter_map(|(column, tests)| narrowing::candidates(backend, column, &tests));
        for condition in narrowed.collect::<Vec<_>>() {
            plan.select.and_where(condition);
        }
        Ok(plan)
    }

    fn tests_by_column(&self) -> impl Iterator<Item = (&Deciding, Vec<&Test>)> {
        let tests = |slot| self.tests.iter().filter(move |test| test.slot == slot).collect();
        self.columns.iter().enumerate().map(move |(slot, column)| (column, tests(slot)))
    }

    /// The rows to look at, in as much of the order as the database can give.
    pub fn sorted(&self) -> SelectStatement {
        let mut select = self.select.clone();
        for sorting in &self.order[..self.presorted] {
            sorting.add_to(&mut select, &self.columns[sorting.slot]);
        }
        select
    }

    /// Whether the database's order is the search's.
    pub fn is_presorted(&self) -> bool {
        self.presorted == self.order.len()
    }

    /// Whether it may turn down a row that the database has sent.
    pub fn has_conditions(&self) -> bool {
        !(self.tests.is_empty() && self.closures.is_empty() && self.after.is_none())
    }

    pub fn over_budget(&self) -> DbErr {
        let remedy =
            self.tests_by_column().find_map(|(column, tests)| narrowing::remedy(column, &tests));
        let remedy = remedy.unwrap_or_else(|| {
            "no index can serve it. Filter by a plain column before `.search()`".into()
        });
        SearchError::OverBudget { budget: self.budget, remedy }.into()
    }
}
