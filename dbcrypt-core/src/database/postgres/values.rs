//! SQL expressions over a column's values, which no collation or character set can bend.

use super::Postgres;
use crate::database::jobs::Values;
use crate::database::{Class, Column};

/// What follows a column's value so that it is compared byte by byte.
pub(super) fn bytewise(column: &Column) -> &'static str {
    if column.class == Class::Binary { "" } else { " COLLATE \"C\"" }
}

impl Values for Postgres {
    fn value(&self, column: &Column) -> String {
        format!("{}::{}", column.sql, if column.class == Class::Binary { "bytea" } else { "text" })
    }

    fn slice(&self, column: &Column, start: usize, length: usize) -> String {
        let collation = bytewise(column);
        format!("substr({}, {start}, {length}){collation}", self.value(column))
    }

    fn literal(&self, column: &Column, ascii: &[u8]) -> String {
        if column.class == Class::Binary {
            format!("decode('{}', 'hex')", hex::encode(ascii))
        } else {
            format!("E'{}'", ascii.iter().map(|byte| format!("\\x{byte:02x}")).collect::<String>())
        }
    }

    /// `substr` counts characters, which is slow, but it fetches only the start of a long value.
    fn starts_with(&self, column: &Column, ascii: &[u8]) -> String {
        let by_slice =
            format!("{} = {}", self.slice(column, 1, ascii.len()), self.literal(column, ascii));
        if column.class == Class::Binary || ascii.iter().any(|byte| b"%_\\".contains(byte)) {
            return by_slice;
        }
        let (length, value, pattern) = (
            self.length(column),
            self.value(column),
            self.literal(column, &[ascii, b"%"].concat()),
        );
        format!(
            "CASE WHEN {length} < 2000 THEN {value} COLLATE \"C\" LIKE {pattern} ELSE {by_slice} END"
        )
    }

    fn contains(&self, column: &Column, ascii: &[u8]) -> String {
        let pattern = self.literal(column, &[b"%", ascii, b"%"].concat());
        let collation = bytewise(column);
        format!("{}{collation} LIKE {pattern} ESCAPE ''", self.value(column))
    }

    fn without(&self, column: &Column, sequences: &[&[u8]]) -> Column {
        let text = match column.class {
            Class::Binary => format!("encode({}, 'escape')", self.value(column)),
            _ => format!("{} COLLATE \"C\"", self.value(column)),
        };
        sequences.iter().fold(Column::computed(text), |text, sequence| {
            Column::computed(format!(
                "replace({}, {}, '')",
                text.sql,
                self.literal(&text, sequence)
            ))
        })
    }

    /// Only a value of the column's own type can use its index.
    fn comparable(&self, column: &Column) -> (String, String) {
        match column.class {
            Class::Scalar => (column.sql.clone(), format!("::text::{}", column.declared)),
            _ => (self.value(column), String::new()),
        }
    }

    /// A cast would drop the blanks that fill a `char(n)`.
    fn as_owner(&self, column: &Column) -> Column {
        Column::computed(format!("(CASE WHEN {0} IS NOT NULL THEN concat({0}) END)", column.sql))
    }

    fn text_holds_nul(&self) -> bool {
        false
    }
}
