//! What a plan makes of one row.

use sea_orm::{DbErr, FromQueryResult, ModelTrait, QueryResult};

use super::Plan;
use crate::order::Rank;

/// A row that meets the conditions. It has its model if a closure has needed that.
pub(crate) struct Match<M> {
    pub place: Vec<Rank>,
    pub model: Option<M>,
}

impl<M: ModelTrait + FromQueryResult> Plan<M> {
    /// Whether the row lies beyond `place` by the columns that the database sorts by. If so, every later row does.
    pub fn is_beyond(&self, row: &QueryResult, place: &[Rank]) -> Result<bool, DbErr> {
        for (sorting, other) in self.order[..self.presorted].iter().zip(place) {
            let column = &self.columns[sorting.slot];
            let order = sorting.rank(column, column.read(row)?).cmp(other);
            if order.is_ne() {
                return Ok(order.is_gt());
            }
        }
        Ok(false)
    }

    /// Returns `None` unless the row meets the conditions and comes before `end`. Its place is left empty
    /// unless `needs_place`. Each column is decrypted only when it is needed.
    pub fn judge(
        &mut self,
        row: &QueryResult,
        needs_place: bool,
        end: Option<&[Rank]>,
    ) -> Result<Option<Match<M>>, DbErr> {
        self.cells.fill_with(|| None);
        for test in &self.tests {
            let (column, cell) = (&self.columns[test.slot], &mut self.cells[test.slot]);
            let datum = match cell {
                Some(datum) => datum,
                None => cell.insert(column.read(row)?),
            };
            if !test.passes(column, datum.as_ref()) {
                return Ok(None);
            }
        }
        let mut place = Vec::new();
        for sorting in self.order.iter().filter(|_| needs_place || self.after.is_some()) {
            let column = &self.columns[sorting.slot];
            let datum = self.cells[sorting.slot].take().map_or_else(|| column.read(row), Ok)?;
            place.push(sorting.rank(column, datum));
            if end.is_some_and(|end| place[..] > end[..place.len()]) {
                return Ok(None);
            }
        }
        if self.after.as_ref().is_some_and(|after| place <= *after) {
            return Ok(None);
        }
        let model =
            (!self.closures.is_empty()).then(|| M::from_query_result(row, "")).transpose()?;
        let is_match =
            model.as_ref().is_none_or(|model| self.closures.iter().all(|test| test(model)));
        Ok(is_match.then_some(Match { place, model }))
    }
}
