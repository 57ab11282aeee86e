//! Rows of a table, in one allocation.

use super::Cell;

/// Rows of one shape: each is its key's cells, and then its values.
pub struct Rows {
    cells: Vec<Cell>,
    key_len: usize,
    width: usize,
}

/// One row's key and values.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub key: &'a [Cell],
    pub cells: &'a [Cell],
}

impl Rows {
    /// No rows, and room for `capacity`.
    pub fn new(key_len: usize, values: usize, capacity: usize) -> Self {
        let width = (key_len + values).max(1);
        Self { cells: Vec::with_capacity(capacity * width), key_len, width }
    }

    /// Adds the next cell of the last row, or the first of a new one.
    pub fn push(&mut self, cell: Cell) {
        self.cells.push(cell);
    }

    pub fn len(&self) -> usize {
        self.cells.len() / self.width
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Row<'_>> + ExactSizeIterator + Clone {
        self.cells.chunks_exact(self.width).map(|row| {
            let (key, cells) = row.split_at(self.key_len);
            Row { key, cells }
        })
    }

    /// Takes out the first `count` rows.
    pub fn take(&mut self, count: usize) -> Self {
        let cells = match count < self.len() {
            true => self.cells.drain(..count * self.width).collect(),
            false => std::mem::take(&mut self.cells),
        };
        Self { cells, ..*self }
    }

    /// Takes out the cell at this place of each row, counting the key's, and leaves NULL.
    pub fn take_column(&mut self, place: usize) -> impl Iterator<Item = Cell> {
        let cells = self.cells.iter_mut().skip(place).step_by(self.width);
        cells.map(|cell| std::mem::replace(cell, Cell::Null))
    }

    pub fn into_cells(self) -> Vec<Cell> {
        self.cells
    }

    /// If the keys start with ascending integers with few gaps: the first, and each row's distance from it.
    /// A statement can then find a row's new value by position, without a search.
    pub fn positions(&self) -> Option<(i64, Vec<usize>)> {
        const MOST_PER_ROW: usize = 4;
        let number = |row: Row<'_>| match row.key {
            [Cell::Int(number), ..] => Some(*number),
            [Cell::Unsigned(number)] => i64::try_from(*number).ok(),
            _ => None,
        };
        let first = number(self.iter().next()?).filter(|first| *first >= 0)?;
        let distance = |row| usize::try_from(number(row)?.checked_sub(first)?).ok();
        let positions: Vec<_> = self.iter().map(distance).collect::<Option<_>>()?;
        let is_dense = positions.len() > 1 && *positions.last()? < positions.len() * MOST_PER_ROW;
        (is_dense && positions.is_sorted_by(|a, b| a < b)).then_some((first, positions))
    }
}
