//! SQL expressions over a column's values, which no collation or character set can bend.

use crate::database::Column;

pub trait Values: Send + Sync {
    /// The column's value, for reading.
    fn value(&self, column: &Column) -> String {
        column.sql.clone()
    }

    /// Part of the value, comparable byte for byte with [`literal`](Self::literal). Counts from 1.
    fn slice(&self, column: &Column, start: usize, length: usize) -> String;

    /// ASCII bytes, as a constant of the type that `slice` has.
    fn literal(&self, _column: &Column, ascii: &[u8]) -> String {
        format!("x'{}'", hex::encode(ascii))
    }

    fn starts_with(&self, column: &Column, ascii: &[u8]) -> String {
        format!("{} = {}", self.slice(column, 1, ascii.len()), self.literal(column, ascii))
    }

    /// A quick condition that holds for every cell with text or bytes in it. It is never NULL.
    fn has_content(&self, column: &Column) -> String {
        format!("{} IS NOT NULL", column.sql)
    }

    fn contains(&self, column: &Column, ascii: &[u8]) -> String;

    /// The value with each of these ASCII sequences taken out, in turn. It is only fit for `contains`.
    fn without(&self, column: &Column, sequences: &[&[u8]]) -> Column;

    /// The value's length in bytes.
    fn length(&self, column: &Column) -> String {
        format!("octet_length({})", self.value(column))
    }

    /// Any column as text, for telling equal values from different ones.
    fn as_text(&self, column: &Column) -> String {
        format!("CAST({} AS text)", column.sql)
    }

    /// The column as it is compared with a parameter, and what follows a parameter of text to suit it.
    fn comparable(&self, column: &Column) -> (String, String) {
        (self.value(column), String::new())
    }

    /// A column of integers, strings or UUIDs, to be read as the text that the application would
    /// get, or as a UUID's 16 bytes.
    fn as_owner(&self, column: &Column) -> Column;

    /// A condition that holds for a value which does not come back from UTF-8 as the bytes it has.
    fn is_lost_in_utf8(&self, _column: &Column) -> Option<String> {
        None
    }

    /// Whether text may contain the NUL character.
    fn text_holds_nul(&self) -> bool {
        true
    }
}
