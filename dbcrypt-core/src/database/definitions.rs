//! What a trigger's or a table's definition says about columns.

use sea_orm::DbBackend;

use super::jobs::{Dependent, DependentKind, Uses};
use super::tokens::{self, Token};

/// The columns that a trigger's `body` reads or sets, in `NEW` and `OLD`. `watched` are those
/// whose update fires it; they count if it then changes `table` itself.
pub(super) fn trigger_uses(
    backend: DbBackend,
    table: &str,
    body: &str,
    watched: Vec<String>,
) -> Uses {
    let tokens = tokens::split(backend, body);
    let names_table = tokens.iter().any(|token| !token.is_string() && token.is_named(table));
    let (mut names, mut changes_table) = (Vec::new(), names_table);
    for at in (0..tokens.len()).filter(|at| {
        ["NEW", "OLD"].iter().any(|row| !tokens[*at].is_string() && tokens[*at].is_named(row))
    }) {
        match &tokens[at + 1..] {
            [dot, name, rest @ ..] if dot.is(".") && !name.is("*") => {
                names.push(name.unquoted());
                let starts_statement =
                    at > 0 && tokens[at - 1].is_any(&[";", "BEGIN", "THEN", "ELSE", "SET", "INTO"]);
                changes_table |=
                    starts_statement && rest.first().is_some_and(|next| next.is_any(&[":", "="]));
            }
            _ if is_passed_on(&tokens, at) => return Uses::Every,
            _ => {}
        }
    }
    names.extend(watched.into_iter().filter(|_| changes_table));
    Uses::Columns(names)
}

/// Whether the whole row at `at` goes anywhere but into a `RETURN` or a test for any change.
fn is_passed_on(tokens: &[Token<'_>], at: usize) -> bool {
    let mut statement = tokens[..at].iter().rev().take_while(|token| !token.is(";"));
    let is_returned = statement
        .find(|token| !token.is_any(&["COALESCE", "(", "NEW", "OLD", ","]))
        .is_some_and(|token| token.is("RETURN"));
    let nearby = &tokens[at.saturating_sub(4)..tokens.len().min(at + 7)];
    !is_returned && !nearby.windows(2).any(|pair| pair[0].is("DISTINCT") && pair[1].is("FROM"))
}

/// One `CHECK` in a `CREATE TABLE`.
pub(super) struct Check<'a, 't> {
    pub name: Option<String>,
    /// From `CONSTRAINT` or `CHECK` to the closing parenthesis.
    pub tokens: &'a [Token<'t>],
}

/// The checks in one item of a `CREATE TABLE`.
pub(super) fn checks<'a, 't>(item: &'a [Token<'t>]) -> Vec<Check<'a, 't>> {
    let check = |at: usize| {
        let is_named = at >= 2 && item[at - 2].is("CONSTRAINT");
        let end = at + 1 + tokens::parenthesis(&item[at..]).len();
        Some(Check {
            name: is_named.then(|| item[at - 1].unquoted()),
            tokens: item.get(if is_named { at - 2 } else { at }..end)?,
        })
    };
    tokens::outermost(item)
        .into_iter()
        .filter(|at| item[*at].is("CHECK"))
        .filter_map(check)
        .collect()
}

impl Check<'_, '_> {
    pub fn dependent(&self, backend: DbBackend, unnamed: String, remedy: String) -> Dependent {
        let uses = Uses::Columns(tokens::names(backend, tokens::parenthesis(self.tokens)));
        Dependent::new(DependentKind::Check, self.name.clone().unwrap_or(unnamed), uses, remedy)
    }
}

/// The default and the generating expression in a column's definition. `alter` starts a statement
/// on the table.
pub(super) fn of_column(backend: DbBackend, column: &[Token<'_>], alter: &str) -> Vec<Dependent> {
    let (name, quoted) = (column[0].unquoted(), column[0].text);
    let after = |keyword| Some(&column[1..][tokens::find(&column[1..], &[keyword])? + 1..]);
    let generated =
        after("AS").filter(|rest| rest.first().is_some_and(|next| next.is("("))).map(|rest| {
            let uses = Uses::Columns(tokens::names(backend, tokens::parenthesis(rest)));
            Dependent::new(
                DependentKind::Generated,
                name.clone(),
                uses,
                format!("{alter} DROP COLUMN {quoted}"),
            )
        });
    let default = after("DEFAULT")
        .filter(|rest| rest.first().is_some_and(|next| !next.is("NULL")))
        .map(|_| {
            let remedy = format!("{alter} ALTER COLUMN {quoted} DROP DEFAULT");
            Dependent::new(
                DependentKind::Default,
                name.clone(),
                Uses::Columns(vec![name.clone()]),
                remedy,
            )
        });
    generated.into_iter().chain(default).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trigger_uses_what_it_reads_sets_or_copies() {
        let uses =
            |body: &str| trigger_uses(DbBackend::Postgres, "users", body, vec![]).includes("email");
        for body in [
            "NEW.email := lower(NEW.\"email\"); RETURN NEW;",
            "INSERT INTO history VALUES (to_jsonb(OLD)); RETURN NULL;",
            "INSERT INTO history SELECT OLD.*;",
            "RETURN tidy(NEW);",
        ] {
            assert!(uses(body), "{body}");
        }
        for body in [
            "NEW.email_changed := now(); RETURN NEW; -- NEW.email",
            "IF row(NEW.*) IS DISTINCT FROM row(OLD.*) THEN NEW.at = now(); END IF; RETURN coalesce(NEW, OLD);",
            "INSERT INTO outbox (email, kind) VALUES (NULL, 'new');",
        ] {
            assert!(!uses(body), "{body}");
        }
    }
}
