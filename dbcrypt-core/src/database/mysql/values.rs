//! SQL expressions over a column's values, which no collation or character set can bend.

use super::MySql;
use crate::database::jobs::Values;
use crate::database::{Class, Column};

impl Values for MySql {
    fn slice(&self, column: &Column, start: usize, length: usize) -> String {
        as_bytes(column, &format!("SUBSTRING({}, {start}, {length})", column.sql))
    }

    /// The value is sent as UTF-8, whatever the column stores.
    fn length(&self, column: &Column) -> String {
        match column.charset.as_deref() {
            None | Some("utf8" | "utf8mb3" | "utf8mb4" | "ascii") => {
                format!("octet_length({})", column.sql)
            }
            Some(_) => format!("octet_length(CONVERT({} USING utf8mb4))", column.sql),
        }
    }

    fn as_text(&self, column: &Column) -> String {
        if column.class == Class::Binary {
            format!("HEX({})", column.sql)
        } else {
            format!("CAST({} AS CHAR)", column.sql)
        }
    }

    fn as_owner(&self, column: &Column) -> Column {
        match column.class {
            Class::Binary => column.clone(),
            _ if column.declared.contains("zerofill") => {
                Column::computed(format!("CAST({} + 0 AS CHAR)", column.sql))
            }
            _ => Column::computed(self.as_text(column)),
        }
    }

    fn is_lost_in_utf8(&self, column: &Column) -> Option<String> {
        let (value, charset) =
            (&column.sql, column.charset.as_ref().filter(|name| !name.starts_with("utf8"))?);
        Some(format!(
            "CAST(CONVERT(CONVERT({value} USING utf8mb4) USING {charset}) AS BINARY) <> CAST({value} AS BINARY)"
        ))
    }

    fn without(&self, column: &Column, sequences: &[&[u8]]) -> Column {
        let sql = sequences.iter().fold(as_bytes(column, &column.sql), |bytes, sequence| {
            format!("REPLACE({bytes}, {}, x'')", self.literal(column, sequence))
        });
        Column { class: Class::Binary, ..Column::computed(sql) }
    }

    fn contains(&self, column: &Column, ascii: &[u8]) -> String {
        let (value, hex) = (&column.sql, hex::encode(ascii));
        if column.class == Class::Binary {
            return format!("INSTR({value}, x'{hex}') > 0");
        }
        // The cast is NULL for a value over `max_allowed_packet`. The collation is many times slower.
        let slow =
            format!("INSTR(CONVERT({value} USING utf8mb4) COLLATE utf8mb4_bin, _utf8mb4 x'{hex}')");
        format!("COALESCE(INSTR({}, x'{hex}'), {slow}) > 0", as_bytes(column, value))
    }
}

/// The value as bytes. Collations ignore case and trailing spaces, and wide character sets change the
/// bytes.
fn as_bytes(column: &Column, expression: &str) -> String {
    match column.class {
        Class::Binary => expression.to_owned(),
        _ => format!("CAST(CONVERT({expression} USING utf8mb4) AS BINARY)"),
    }
}
