//! Reads a search's rows. A result always comes from one statement, and so from one snapshot.
//!
//! A server sends all rows, even if nobody reads them. So a search that can stop early sets a `LIMIT`, and
//! starts again with a larger one if that was not enough.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use futures_util::stream::{self, BoxStream, Fuse};
use futures_util::{StreamExt, TryStreamExt};
use sea_orm::sea_query::SelectStatement;
use sea_orm::{DbBackend, DbErr, FromQueryResult, ModelTrait, QueryResult, StreamTrait};

use crate::order::Rank;
use crate::plan::{Match, Plan};

/// Rows that a driver has buffered come without a pause, so other tasks get a turn after this many.
const ROWS_PER_TURN: u64 = 256;
/// How many rows sqlx buffers for SQLite. Taking and freeing them together spares its thread a wake-up, and a
/// contended lock, for each.
const SQLITE_BUFFER: usize = 50;
/// A first attempt with conditions reads this many rows for each that it wants. Each further attempt
/// multiplies the limit by at most twice this number.
const GROWTH: u64 = 8;

/// The rows of one statement, counted.
struct Rows<'a> {
    stream: Fuse<BoxStream<'a, Result<QueryResult, DbErr>>>,
    /// The rows last taken from the driver, and how many of those have been handed out.
    taken: Vec<QueryResult>,
    used: usize,
    at_once: usize,
    seen: u64,
}

impl<'a> Rows<'a> {
    async fn open(
        db: &'a impl StreamTrait,
        mut select: SelectStatement,
        limit: u64,
    ) -> Result<Self, DbErr> {
        // A limit has to fit a signed integer.
        let backend = db.get_database_backend();
        let statement = backend.build(select.limit(limit.min(i64::MAX.cast_unsigned())));
        let stream = db.stream_raw(statement).await?.boxed().fuse();
        let at_once = if backend == DbBackend::Sqlite { SQLITE_BUFFER } else { 1 };
        Ok(Self { stream, taken: Vec::new(), used: 0, at_once, seen: 0 })
    }

    /// The next row, and how many there have been with it.
    async fn next(&mut self) -> Result<Option<(&QueryResult, u64)>, DbErr> {
        if self.used == self.taken.len() {
            self.taken.clear();
            self.used = 0;
            while self.taken.len() < self.at_once
                && let Some(row) = self.stream.try_next().await?
            {
                self.taken.push(row);
            }
        }
        if self.used == self.taken.len() {
            return Ok(None);
        }
        (self.used, self.seen) = (self.used + 1, self.seen + 1);
        if self.seen.is_multiple_of(ROWS_PER_TURN) {
            tokio::task::yield_now().await;
        }
        Ok(self.taken.get(self.used - 1).map(|row| (row, self.seen)))
    }
}

/// A row among the best so far.
struct Kept<M> {
    place: Vec<Rank>,
    model: M,
}

impl<M> Ord for Kept<M> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.place.cmp(&other.place)
    }
}

impl<M> PartialOrd for Kept<M> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<M> PartialEq for Kept<M> {
    fn eq(&self, other: &Self) -> bool {
        self.place == other.place
    }
}

impl<M> Eq for Kept<M> {}

fn model_of<M: FromQueryResult>(known: Option<M>, row: &QueryResult) -> Result<M, DbErr> {
    known.map_or_else(|| M::from_query_result(row, ""), Ok)
}

/// The rows that the search asks for, in its order.
///
/// A server sends all of a statement's rows, even if nobody reads them. So a search that can stop early asks for
/// few, and starts again with more if those were not enough.
pub(crate) async fn best<M: ModelTrait + FromQueryResult>(
    mut plan: Plan<M>,
    db: &impl StreamTrait,
) -> Result<Vec<M>, DbErr> {
    let wanted = plan.limit.map_or(u64::MAX, |limit| limit.saturating_add(plan.offset));
    if plan.limit == Some(0) {
        return Ok(Vec::new());
    }
    let most = plan.budget.saturating_add(1);
    let mut limit = match () {
        () if plan.presorted == 0 => most,
        () if plan.is_presorted() && !plan.has_conditions() => wanted,
        // SQLite works out a row only when it is read.
        () if plan.backend == DbBackend::Sqlite => most,
        () => wanted.saturating_mul(GROWTH),
    };
    loop {
        limit = limit.min(most);
        let rows = Rows::open(db, plan.sorted(), limit).await?;
        let (kept, is_complete) = attempt(&mut plan, rows, wanted, limit).await?;
        if is_complete {
            let skipped = usize::try_from(plan.offset).unwrap_or(usize::MAX);
            return Ok(kept
                .into_sorted_vec()
                .into_iter()
                .skip(skipped)
                .map(|row| row.model)
                .collect());
        }
        if limit == most {
            return Err(plan.over_budget());
        }
        let shortfall = wanted.checked_div(kept.len() as u64).unwrap_or(GROWTH);
        limit = limit.saturating_mul(2 * shortfall.clamp(2, GROWTH));
    }
}

/// Returns the best rows, and whether no row beyond the statement's `limit` could be among them.
async fn attempt<M: ModelTrait + FromQueryResult>(
    plan: &mut Plan<M>,
    mut rows: Rows<'_>,
    wanted: u64,
    limit: u64,
) -> Result<(BinaryHeap<Kept<M>>, bool), DbErr> {
    let mut kept = BinaryHeap::<Kept<M>>::new();
    while let Some((row, seen)) = rows.next().await? {
        let is_full = kept.len() as u64 == wanted;
        let end = kept.peek().filter(|_| is_full).map(|worst| &worst.place[..]);
        if end.map_or(Ok(false), |end| plan.is_beyond(row, end))? {
            return Ok((kept, true));
        }
        if seen > plan.budget {
            break;
        }
        let Some(Match { place, model }) = plan.judge(row, true, end)? else { continue };
        kept.push(Kept { place, model: model_of(model, row)? });
        if is_full {
            kept.pop();
        }
        if plan.is_presorted() && kept.len() as u64 == wanted {
            return Ok((kept, true));
        }
    }
    Ok((kept, rows.seen < limit))
}

/// What `keep` makes of the next row that meets the conditions. It gets the model too, if that has been read.
async fn next_match<M: ModelTrait + FromQueryResult, T>(
    plan: &mut Plan<M>,
    rows: &mut Rows<'_>,
    keep: fn(Option<M>, &QueryResult) -> Result<T, DbErr>,
) -> Result<Option<T>, DbErr> {
    while let Some((row, seen)) = rows.next().await? {
        if seen > plan.budget {
            return Err(plan.over_budget());
        }
        if let Some(found) = plan.judge(row, false, None)? {
            return keep(found.model, row).map(Some);
        }
    }
    Ok(None)
}

pub(crate) async fn count<M: ModelTrait + FromQueryResult>(
    mut plan: Plan<M>,
    db: &impl StreamTrait,
) -> Result<u64, DbErr> {
    let mut rows = Rows::open(db, plan.select.clone(), plan.budget.saturating_add(1)).await?;
    let mut count = 0;
    while next_match(&mut plan, &mut rows, |_, _| Ok(())).await?.is_some() {
        count += 1;
    }
    Ok(count)
}

pub(crate) async fn stream<'a, M: ModelTrait + FromQueryResult + 'a>(
    plan: Plan<M>,
    db: &'a impl StreamTrait,
) -> Result<BoxStream<'a, Result<M, DbErr>>, DbErr> {
    if plan.limit.is_some() || !plan.is_presorted() {
        return Ok(stream::iter(best(plan, db).await?).map(Ok).boxed());
    }
    let rows = Rows::open(db, plan.sorted(), plan.budget.saturating_add(1)).await?;
    let models = stream::try_unfold((plan, rows), |(mut plan, mut rows)| async move {
        for _ in 0..std::mem::take(&mut plan.offset) {
            if next_match(&mut plan, &mut rows, |_, _| Ok(())).await?.is_none() {
                break;
            }
        }
        let model = next_match(&mut plan, &mut rows, model_of).await?;
        Ok(model.map(|model| (model, (plan, rows))))
    });
    Ok(models.boxed())
}
