//! Splits the definitions that a database prints into tokens: enough to tell which columns one
//! uses, and to change one part of it.

use std::ops::Range;

use sea_orm::DbBackend;

/// A word, a quoted name, a string or one other character.
#[derive(Clone, Copy)]
pub(super) struct Token<'a> {
    pub text: &'a str,
    pub start: usize,
}

fn is_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_' || !c.is_ascii()
}

impl Token<'_> {
    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// Whether it is this keyword or character.
    pub fn is(&self, keyword: &str) -> bool {
        self.text.eq_ignore_ascii_case(keyword)
    }

    pub fn is_any(&self, keywords: &[&str]) -> bool {
        keywords.iter().any(|keyword| self.is(keyword))
    }

    pub fn is_string(&self) -> bool {
        self.text.starts_with('\'')
    }

    fn is_constant(&self) -> bool {
        self.is_string() || self.text.bytes().all(|byte| byte.is_ascii_digit())
    }

    /// Whether it is a word or a quoted name.
    pub fn is_name(&self) -> bool {
        self.text.starts_with(|c| is_word(c) || "\"`[".contains(c)) && !self.is_constant()
    }

    /// Its text without quotes.
    pub fn unquoted(&self) -> String {
        let inner = self.text.get(1..self.text.len().saturating_sub(1));
        match (self.text.chars().next(), inner) {
            (Some('['), Some(inner)) => inner.into(),
            (Some(quote @ ('"' | '`' | '\'')), Some(inner)) => {
                inner.replace(&format!("{quote}{quote}"), &quote.to_string())
            }
            _ => self.text.into(),
        }
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.unquoted().to_lowercase() == name.to_lowercase()
    }
}

/// The tokens of `sql`, without its comments.
pub(super) fn split(backend: DbBackend, sql: &str) -> Vec<Token<'_>> {
    let (mut tokens, mut start) = (Vec::new(), 0);
    while let Some(first) = sql[start..].chars().next() {
        let rest = &sql[start..];
        let through = |end: &str| rest.find(end).map_or(rest.len(), |at| at + end.len());
        let (length, counts) = match first {
            _ if first.is_whitespace() => (first.len_utf8(), false),
            '-' if rest.starts_with("--") => (through("\n"), false),
            '#' if backend == DbBackend::MySql => (through("\n"), false),
            '/' if rest.starts_with("/*") => (through("*/"), false),
            '[' if backend == DbBackend::Sqlite => (through("]"), true),
            '\'' => (quoted_length(rest.as_bytes(), backend == DbBackend::MySql), true),
            '"' | '`' => (quoted_length(rest.as_bytes(), false), true),
            _ if is_word(first) => {
                (rest.find(|c| !is_word(c) && c != '$').unwrap_or(rest.len()), true)
            }
            _ => (first.len_utf8(), true),
        };
        tokens.extend(counts.then_some(Token { text: &rest[..length], start }));
        start += length;
    }
    tokens
}

/// The length of the quoted name or string that `bytes` start with.
pub(super) fn quoted_length(bytes: &[u8], backslash_escapes: bool) -> usize {
    let mut at = 1;
    while let Some(&byte) = bytes.get(at) {
        let is_doubled = byte == bytes[0] && bytes.get(at + 1) == Some(&byte);
        if byte == bytes[0] && !is_doubled {
            return at + 1;
        }
        at += if is_doubled || byte == b'\\' && backslash_escapes { 2 } else { 1 };
    }
    bytes.len()
}

/// Where these tokens stand in their text.
pub(super) fn span(tokens: &[Token<'_>]) -> Range<usize> {
    tokens.first().map_or(0, |token| token.start)..tokens.last().map_or(0, Token::end)
}

/// The places of the tokens that are outside all parentheses, the outermost parentheses included.
pub(super) fn outermost(tokens: &[Token<'_>]) -> Vec<usize> {
    let mut depth = 0_usize;
    let is_outside = |at: &usize| {
        depth = depth.saturating_sub(tokens[*at].is(")").into());
        let is_outside = depth == 0;
        depth += usize::from(tokens[*at].is("("));
        is_outside
    };
    (0..tokens.len()).filter(is_outside).collect()
}

/// The place of the first of these keywords outside all parentheses.
pub(super) fn find(tokens: &[Token<'_>], keywords: &[&str]) -> Option<usize> {
    outermost(tokens).into_iter().find(|at| tokens[*at].is_any(keywords))
}

/// The first parenthesis, with both its ends.
pub(super) fn parenthesis<'a, 't>(tokens: &'a [Token<'t>]) -> &'a [Token<'t>] {
    find(tokens, &["("])
        .zip(find(tokens, &[")"]))
        .and_then(|(open, close)| tokens.get(open..=close))
        .unwrap_or_default()
}

/// What stands between the commas of the first parenthesis.
pub(super) fn items<'a, 't>(tokens: &'a [Token<'t>]) -> Vec<&'a [Token<'t>]> {
    let [_, inner @ .., _] = parenthesis(tokens) else { return Vec::new() };
    split_at_commas(inner)
}

/// What stands between the commas outside all parentheses. No item is empty.
pub(super) fn split_at_commas<'a, 't>(tokens: &'a [Token<'t>]) -> Vec<&'a [Token<'t>]> {
    let commas = outermost(tokens).into_iter().filter(|at| tokens[*at].is(","));
    let mut start = 0;
    let items = commas
        .chain([tokens.len()])
        .map(|end| &tokens[std::mem::replace(&mut start, end + 1)..end]);
    items.filter(|item| !item.is_empty()).collect()
}

/// No database takes one of these for a column unless it is quoted or qualified.
const RESERVED: [&str; 19] = [
    "AND", "OR", "NOT", "NULL", "IN", "CASE", "WHEN", "THEN", "ELSE", "SELECT", "FROM", "WHERE",
    "GROUP", "ORDER", "LIMIT", "CHECK", "DEFAULT", "TO", "AS",
];

/// Whether the token at `at` may be a column whose value is looked at. Asking whether it is NULL does
/// not count, since encryption keeps that.
pub(super) fn is_value(tokens: &[Token<'_>], at: usize) -> bool {
    let is_keyword_or_type = match &tokens[..at] {
        [.., dot] if dot.is(".") => false,
        [.., first, second] if first.is(":") && second.is(":") => true,
        // A word straight after a constant is a unit or a keyword, as in `INTERVAL 1 day`.
        [.., before] if before.is_any(&["AS", "COLLATE"]) || before.is_constant() => true,
        _ => tokens[at].is_any(&RESERVED),
    };
    let is_looked_at = match &tokens[at + 1..] {
        [is, not, null, ..] if is.is("IS") && not.is("NOT") && null.is("NULL") => false,
        [is, null, ..] if is.is_any(&["IS", "NOT"]) && null.is("NULL") => false,
        [next, ..] => !next.is_any(&["(", ".", "ISNULL", "NOTNULL"]),
        [] => true,
    };
    tokens[at].is_name() && !is_keyword_or_type && is_looked_at
}

/// The columns whose values an expression in a table's definition looks at. MySQL prints each in
/// backticks there.
pub(super) fn names(backend: DbBackend, tokens: &[Token<'_>]) -> Vec<String> {
    let is_column = |at: &usize| {
        is_value(tokens, *at) && (backend != DbBackend::MySql || tokens[*at].text.starts_with('`'))
    };
    (0..tokens.len()).filter(is_column).map(|at| tokens[at].unquoted()).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn quotes_and_comments_hide_what_they_hold() {
        let sql = "CREATE TABLE \"a(b\" ([x,y] text /* z, */ DEFAULT 'it''s, (', -- w,\n `q``r` decimal(3, 1))";
        let tokens = split(DbBackend::Sqlite, sql);
        let columns: Vec<_> = items(&tokens).iter().map(|item| item[0].unquoted()).collect();
        assert_eq!(columns, ["x,y", "q`r"]);
        let used = names(
            DbBackend::MySql,
            &split(DbBackend::MySql, r"a IS NOT NULL OR length(`b`) > 'c\' d'"),
        );
        assert!(
            used.contains(&"b".into())
                && !["a", "c", "d", "length"].iter().any(|name| used.contains(&name.to_string()))
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn tokens_are_ordered_parts_of_any_text(sql in "[a é'\"`\\[\\](),\\\\/*#\n-]{0,24}") {
            for backend in [DbBackend::Sqlite, DbBackend::MySql, DbBackend::Postgres] {
                let tokens = split(backend, &sql);
                prop_assert!(tokens.iter().all(|token| sql[token.start..token.end()] == *token.text));
                prop_assert!(tokens.is_sorted_by(|a, b| a.end() <= b.start));
                prop_assert!(names(backend, &tokens).len() <= tokens.len() && items(&tokens).len() <= tokens.len());
            }
        }
    }
}
