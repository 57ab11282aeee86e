//! Names of tables and columns, as people type and read them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Error, escape};

/// A column by its SQL names, written `table.column` or `schema.table.column`. A part that
/// contains a dot goes in double quotes, and one with a control character is spelled as in SQL:
/// `U&"a\001b"`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ColumnName {
    /// The schema, or `None` for the connection's default. On MySQL, the database.
    pub schema: Option<String>,
    /// The table.
    pub table: String,
    /// The column.
    pub column: String,
}

impl ColumnName {
    /// Names a column. Nothing in the parts is special.
    pub fn new(schema: Option<&str>, table: &str, column: &str) -> Self {
        Self { schema: schema.map(Into::into), table: table.into(), column: column.into() }
    }

    /// The label that a field of this name has, unless it sets another.
    pub fn default_label(&self) -> String {
        format!("{}.{}", self.table, self.column)
    }
}

impl FromStr for ColumnName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (mut parts, mut part, mut quoted) = (Vec::new(), String::new(), false);
        let (mut chars, mut unicode) = (text.trim().chars().peekable(), false);
        let malformed =
            || Error::setup(format!("`{text}` is not TABLE.COLUMN or SCHEMA.TABLE.COLUMN"));
        while let Some(c) = chars.next() {
            match c {
                '"' if quoted && chars.next_if_eq(&'"').is_some() => part.push('"'),
                '"' => {
                    unicode = !quoted && part == "U&";
                    part.truncate(if unicode { 0 } else { part.len() });
                    quoted = !quoted;
                }
                '\\' if unicode && chars.next_if_eq(&'\\').is_none() => {
                    let code = u32::from_str_radix(&chars.by_ref().take(4).collect::<String>(), 16);
                    part.push(code.ok().and_then(char::from_u32).ok_or_else(malformed)?);
                }
                '.' if !quoted => parts.push(std::mem::take(&mut part)),
                _ => part.push(c),
            }
        }
        parts.push(part);
        let whole = !quoted && !parts.iter().any(String::is_empty);
        match &parts[..] {
            [table, column] if whole => Ok(Self::new(None, table, column)),
            [schema, table, column] if whole => Ok(Self::new(Some(schema), table, column)),
            _ => Err(malformed()),
        }
    }
}

impl fmt::Display for ColumnName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = self.schema.iter().chain([&self.table, &self.column]);
        f.pad(&parts.map(|part| shown(part)).collect::<Vec<_>>().join("."))
    }
}

/// One part of a name, as people read it and as [`ColumnName`] parses it.
pub(crate) fn shown(part: &str) -> String {
    escape::unicode_name(part).unwrap_or_else(|| {
        if part.contains(['.', '"']) || part.trim() != part {
            format!("\"{}\"", part.replace('"', "\"\""))
        } else {
            part.to_owned()
        }
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_printed_name_parses_back(schema in prop::option::of("[a.\" ]{1,4}"), table in "[aU&.\" \\\\\n\x1b]{1,6}", column in "\\PC{1,6}") {
            let name = ColumnName::new(schema.as_deref(), &table, &column);
            prop_assert_eq!(name.to_string().parse::<ColumnName>().unwrap(), name);
        }
    }

    #[test]
    fn incomplete_names_are_refused() {
        for text in ["", "users", "users.", ".token", "a.b.c.d", "\"a.b"] {
            assert!(text.parse::<ColumnName>().is_err(), "{text}");
        }
    }
}
