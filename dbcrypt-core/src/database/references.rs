//! What a query or a routine's body refers to, read from its text.
//!
//! It is for code whose dependencies the server does not record. Where a name could mean two things,
//! it counts as the column.

use super::jobs::Uses;
use super::tokens::{self, Token};

/// The keywords that start a list of tables, and those that end one.
const BEFORE_TABLES: [&str; 6] = ["FROM", "JOIN", "UPDATE", "INTO", "USING", "TABLE"];
const AFTER_TABLES: [&str; 12] = [
    "SELECT",
    "WHERE",
    "SET",
    "ON",
    "BY",
    "VALUES",
    "RETURNING",
    "HAVING",
    "THEN",
    "LOOP",
    "LIMIT",
    "DO",
];
/// What else can follow a table's name, and so is no alias.
const NO_ALIAS: [&str; 15] = [
    "LEFT",
    "RIGHT",
    "INNER",
    "CROSS",
    "FULL",
    "NATURAL",
    "GROUP",
    "ORDER",
    "UNION",
    "EXCEPT",
    "INTERSECT",
    "FOR",
    "DEFAULT",
    "WINDOW",
    "END",
];

/// A place where code names a table or a routine.
pub(super) struct Mention {
    pub schema: Option<String>,
    pub name: String,
}

impl Mention {
    fn at(tokens: &[Token<'_>], at: usize) -> Self {
        let is_qualified = at >= 2 && tokens[at - 1].is(".");
        Self {
            schema: is_qualified.then(|| tokens[at - 2].unquoted()),
            name: tokens[at].unquoted(),
        }
    }
}

/// The places of the tables' names, each with the keyword that governs it.
fn table_places<'t>(tokens: &[Token<'t>]) -> Vec<(usize, Token<'t>)> {
    let (mut places, mut clause, mut outer) = (Vec::new(), None::<Token<'t>>, Vec::new());
    let mut awaits_table = false;
    for (at, token) in tokens.iter().enumerate() {
        let next_is = |text| tokens.get(at + 1).is_some_and(|next| next.is(text));
        if token.is("USING") && next_is("(") {
            // A join's columns follow, and no table.
            awaits_table = false;
        } else if token.is_any(&BEFORE_TABLES) {
            (clause, awaits_table) = (Some(*token), true);
        } else if token.is(";") || token.is_any(&AFTER_TABLES) {
            // After a join's condition, a comma brings the next table.
            (clause, awaits_table) = (clause.filter(|_| token.is("ON")), false);
        } else if token.is("(") {
            outer.push(clause);
            clause = clause.filter(|_| awaits_table);
        } else if token.is(")") {
            (clause, awaits_table) = (outer.pop().flatten(), false);
        } else if token.is(",") {
            awaits_table = true;
        } else if token
            .is_any(&["ONLY", "OR", "IGNORE", "REPLACE", "ABORT", "FAIL", "ROLLBACK", "."])
            || next_is(".")
        {
            // These stand between the keyword and the name.
        } else if let Some(clause) = clause.filter(|_| std::mem::take(&mut awaits_table)) {
            places.push((at, clause));
        }
    }
    places
}

/// The tables that the code names, each with whether it may write to that table.
pub(super) fn tables(tokens: &[Token<'_>]) -> Vec<(Mention, bool)> {
    let deletes = tokens.iter().any(|token| token.is("DELETE"));
    let table = |(at, clause): (usize, Token<'_>)| {
        (Mention::at(tokens, at), deletes || clause.is_any(&["UPDATE", "INTO"]))
    };
    table_places(tokens).into_iter().map(table).collect()
}

/// The routines that the code may call, each with whether a `CALL` shows it to be no built-in one.
pub(super) fn calls(tokens: &[Token<'_>]) -> Vec<(Mention, bool)> {
    let call = |at: usize| {
        let mention = Mention::at(tokens, at);
        let before = at.checked_sub(if mention.schema.is_some() { 3 } else { 1 });
        let follows = |keyword| before.is_some_and(|before| tokens[before].is(keyword));
        let next_is = |text| tokens.get(at + 1).is_some_and(|next| next.is(text));
        let is_call = next_is("(") && !follows("INTO") || follows("CALL") && !next_is(".");
        is_call.then(|| (mention, follows("CALL")))
    };
    (0..tokens.len()).filter_map(call).collect()
}

/// Whether the code puts statements together as it runs.
pub(super) fn is_dynamic(tokens: &[Token<'_>]) -> bool {
    let words = ["EXECUTE", "PREPARE", "query_to_xml", "table_to_xml", "dblink", "dblink_exec"];
    tokens.iter().any(|token| token.is_any(&words))
}

/// Finds the columns that code uses of one table.
pub(super) struct Reader<'a> {
    pub is_table: &'a dyn Fn(&Mention) -> bool,
    /// Whether a table's name alone stands for its whole row, as in `to_jsonb(users)`.
    pub has_bare_rows: bool,
}

impl Reader<'_> {
    /// `names` are what the table is called where the code names it in no `FROM`.
    pub fn uses(&self, tokens: &[Token<'_>], names: &[String]) -> Uses {
        let mut columns = Vec::new();
        let mut statements = tokens.split(|token| token.is(";"));
        match statements.try_for_each(|statement| self.query(statement, names, true, &mut columns))
        {
            Some(()) => Uses::Columns(columns),
            None => Uses::Every,
        }
    }

    /// Adds the columns that one query and its subqueries use. Returns `None` if it uses whole rows.
    fn query(
        &self,
        all: &[Token<'_>],
        outer_names: &[String],
        is_output_used: bool,
        columns: &mut Vec<String>,
    ) -> Option<()> {
        let (own, subqueries) = split_subqueries(all);
        let (mut names, mut reads_rows) = (outer_names.to_vec(), false);
        let mut is_skipped = vec![false; own.len()];
        for (at, clause) in table_places(&own) {
            let is_ours = (self.is_table)(&Mention::at(&own, at));
            let alias = alias_place(&own, at);
            let end = alias.unwrap_or(at) + 1;
            is_skipped[at..end].fill(true);
            let has_list = own.get(end).is_some_and(|next| next.is("("));
            if is_ours {
                // These take every column by its position.
                if clause.is("TABLE") || clause.is("INTO") != has_list {
                    return None;
                }
                names.extend([Some(at), alias].into_iter().flatten().map(|at| own[at].unquoted()));
                reads_rows |= !clause.is("INTO");
            } else if clause.is("INTO") && has_list {
                is_skipped[end..][..tokens::parenthesis(&own[end..]).len()].fill(true);
            }
        }
        let is_name =
            |token: &Token<'_>| !token.is_string() && names.iter().any(|name| token.is_named(name));
        for at in (0..own.len()).filter(|at| !names.is_empty() && !is_skipped[*at]) {
            let before = |distance| at.checked_sub(distance).map(|at| &own[at]);
            let qualifier = before(1).filter(|dot| dot.is(".")).and(before(2));
            if qualifier.is_some_and(|qualifier| !is_name(qualifier)) {
                continue;
            }
            let starts_item = before(1).is_some_and(|token| {
                token.is("RETURNING")
                    || reads_rows && token.is_any(&["SELECT", "DISTINCT", "ALL", ","])
            });
            if own[at].is("*") && is_output_used && (qualifier.is_some() || starts_item) {
                return None;
            }
            if tokens::is_value(&own, at) {
                if self.has_bare_rows && qualifier.is_none() && is_name(&own[at]) {
                    return None;
                }
                columns.push(own[at].unquoted());
            }
        }
        subqueries.into_iter().try_for_each(|(subquery, is_output_used)| {
            self.query(subquery, &names, is_output_used, columns)
        })
    }
}

fn alias_place(tokens: &[Token<'_>], table: usize) -> Option<usize> {
    let at = table + if tokens.get(table + 1)?.is("AS") { 2 } else { 1 };
    let is_alias = |token: &&Token<'_>| {
        token.is_name()
            && ![&BEFORE_TABLES[..], &AFTER_TABLES, &NO_ALIAS]
                .iter()
                .any(|words| token.is_any(words))
    };
    tokens.get(at).filter(is_alias).map(|_| at)
}

/// A query's own tokens, and its subqueries. Each has whether its output is used: that of `EXISTS` is not.
fn split_subqueries<'a, 't>(
    tokens: &'a [Token<'t>],
) -> (Vec<Token<'t>>, Vec<(&'a [Token<'t>], bool)>) {
    let (mut own, mut subqueries, mut at) = (Vec::new(), Vec::new(), 0);
    while let Some(token) = tokens.get(at) {
        own.push(*token);
        let starts_query = |next: &Token<'_>| {
            next.is_any(&["SELECT", "WITH", "TABLE", "INSERT", "UPDATE", "DELETE"])
        };
        if token.is("(")
            && tokens.get(at + 1).is_some_and(starts_query)
            && let [_, inner @ .., _] = tokens::parenthesis(&tokens[at..])
        {
            subqueries.push((inner, at == 0 || !tokens[at - 1].is("EXISTS")));
            at += inner.len();
        }
        at += 1;
    }
    (own, subqueries)
}

/// The columns of a view that depend on something. `uses_it` says whether a query does.
pub(super) fn outputs(view: &[Token<'_>], uses_it: impl Fn(&[Token<'_>]) -> bool) -> Uses {
    let is_simple = view.first().is_some_and(|first| first.is("SELECT"))
        && tokens::find(view, &["UNION", "EXCEPT", "INTERSECT", "DISTINCT"]).is_none();
    let Some(from) = tokens::find(view, &["FROM"]).filter(|_| is_simple) else {
        return Uses::Every;
    };
    let selecting = |item: &[Token<'_>]| uses_it(&[&view[..1], item, &view[from..]].concat());
    let names: Option<Vec<_>> = tokens::split_at_commas(&view[1..from])
        .into_iter()
        .filter(|item| selecting(item))
        .map(|item| item.last().filter(|last| last.is_name()).map(Token::unquoted))
        .collect();
    // If it decides which rows there are, every column depends on it.
    names.filter(|names| !names.is_empty() && !selecting(&[])).map_or(Uses::Every, Uses::Columns)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use sea_orm::DbBackend;

    use super::*;

    fn uses_email(tokens: &[Token<'_>]) -> bool {
        let reader = Reader { is_table: &|table| table.name == "users", has_bare_rows: true };
        reader.uses(tokens, &[]).includes("email")
    }

    fn split(sql: &str) -> Vec<Token<'_>> {
        tokens::split(DbBackend::Postgres, sql)
    }

    #[test]
    fn a_column_is_used_by_name_or_with_its_row() {
        for sql in [
            "UPDATE users SET EMAIL = trim(email) WHERE id = NEW.id",
            "UPDATE OR IGNORE users SET email = 'x'",
            "INSERT INTO history SELECT * FROM users WHERE id = NEW.id",
            "INSERT INTO history SELECT to_jsonb(u) FROM public.users u",
            "SELECT u.* INTO found FROM a JOIN b ON a.id = b.id, ONLY users AS u",
            "SELECT (SELECT 1 FROM other WHERE x = u.email) FROM (a JOIN users u ON true)",
            "SELECT x FROM (SELECT 1) one, users alias(id, x)",
            "INSERT INTO users VALUES (1, 'x')",
            "INSERT INTO users (id, email) VALUES (1, 'x')",
            "INSERT INTO copy TABLE users",
            "DELETE FROM users RETURNING *",
            "SELECT 1 FROM other JOIN users USING (email)",
        ] {
            assert!(uses_email(&split(sql)), "{sql}");
        }
    }

    #[test]
    fn a_word_that_only_looks_like_it_is_not() {
        for sql in [
            "UPDATE users SET at = now(); INSERT INTO log (email) VALUES (NULL)",
            "INSERT INTO log (email) SELECT name FROM users",
            "SELECT o.email, u.name AS email, u.id::email, 'email' FROM users u JOIN orders o ON true",
            "SELECT email FROM orders WHERE id IN (SELECT id FROM users)",
            "SELECT count(*) FROM users WHERE email IS NULL",
            "SELECT 1 WHERE EXISTS (SELECT * FROM users)",
            "SELECT users, email FROM teams",
        ] {
            assert!(!uses_email(&split(sql)), "{sql}");
        }
    }

    #[test]
    fn a_view_passes_a_column_on_under_its_own_names() {
        let shown = |sql| outputs(&split(sql), uses_email);
        let some = shown("SELECT id, lower(email) AS mail FROM users");
        assert!(some.includes("mail") && !some.includes("id"));
        assert!(shown("SELECT id FROM users WHERE email > ''").includes("id"));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_text_can_be_read(sql in "((SELECT|FROM|INTO|users|AS|CALL|ON|[.,;*()]) ){0,14}") {
            let tokens = split(&sql);
            prop_assert!(tables(&tokens).len() + calls(&tokens).len() <= 2 * tokens.len());
            prop_assert!(sql.contains("users") || matches!(outputs(&tokens, uses_email), Uses::Every));
        }
    }
}
