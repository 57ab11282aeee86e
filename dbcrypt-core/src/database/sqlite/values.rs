//! SQL expressions over a column's values, which no collation or character set can bend.

use super::Sqlite;
use crate::cipher::format::MAGIC;
use crate::database::Column;
use crate::database::jobs::Values;

impl Values for Sqlite {
    fn slice(&self, column: &Column, start: usize, length: usize) -> String {
        // `substr` of an empty blob is NULL.
        format!("coalesce(substr(CAST({} AS BLOB), {start}, {length}), x'')", column.sql)
    }

    /// As a range, once for text and once for blobs, since a comparison copies nothing.
    fn starts_with(&self, column: &Column, ascii: &[u8]) -> String {
        let is_plain =
            ascii.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-+/".contains(byte));
        // A column's affinity would turn a bound that looks like a number into one.
        let (Some((last, start)), true) =
            (ascii.split_last(), is_plain && ascii.starts_with(MAGIC))
        else {
            return format!(
                "{} = {}",
                self.slice(column, 1, ascii.len()),
                self.literal(column, ascii)
            );
        };
        let (value, bounds) = (&column.sql, [ascii, &[start, &[last + 1]].concat()]);
        let [low, high] = bounds.map(|bound| format!("'{}'", String::from_utf8_lossy(bound)));
        let [low_blob, high_blob] = bounds.map(|bound| self.literal(column, bound));
        // `BETWEEN` fetches the value once for both bounds.
        let within = |low, high| format!("{value} BETWEEN {low} AND {high} AND {value} <> {high}");
        let (as_text, as_blob) = (within(low, high), within(low_blob, high_blob));
        format!("CASE WHEN {as_text} OR {as_blob} THEN 1 ELSE 0 END")
    }

    /// Any column may hold text. Numbers sort before text, so this skips them without converting them.
    fn has_content(&self, column: &Column) -> String {
        format!("{0} IS NOT NULL AND {0} >= ''", column.sql)
    }

    fn contains(&self, column: &Column, ascii: &[u8]) -> String {
        format!("instr(CAST({} AS BLOB), {}) > 0", column.sql, self.literal(column, ascii))
    }

    fn without(&self, column: &Column, sequences: &[&[u8]]) -> Column {
        Column::computed(sequences.iter().fold(column.sql.clone(), |text, sequence| {
            format!("replace({text}, {}, '')", self.literal(column, sequence))
        }))
    }

    fn as_owner(&self, column: &Column) -> Column {
        let sql = format!(
            "(CASE typeof({0}) WHEN 'integer' THEN CAST({0} AS text) ELSE {0} END)",
            column.sql
        );
        Column { sql, ..column.clone() }
    }

    fn length(&self, column: &Column) -> String {
        // The length of a blob is known without loading it.
        format!(
            "CASE typeof({0}) WHEN 'blob' THEN length({0}) ELSE length(CAST({0} AS BLOB)) END",
            column.sql
        )
    }
}
