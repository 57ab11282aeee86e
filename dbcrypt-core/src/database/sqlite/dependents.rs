//! What depends on a table's columns, from the statements in `sqlite_master`.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::altering::{edit_definition, text};
use super::{BACKEND, Sqlite};
use crate::database::jobs::{
    Dependent, DependentKind, Dependents, Firing, Object, Surroundings, UniqueIndex, Uses,
};
use crate::database::statement::quote;
use crate::database::tokens::{self, Token};
use crate::database::{Db, Table, TableName, definitions};

const REBUILD: &str = "make the table anew without it, since SQLite has no statement for that";

/// Each column of each index: the index, whether it is unique, the column and its collation.
const INDEXES: &str = r#"
    SELECT l.name, l."unique", x.name, x.coll FROM pragma_index_list(?, ?) l, pragma_index_xinfo(l.name, ?) x
    WHERE x.key ORDER BY l.name, x.seqno"#;

type IndexPart = (String, i64, Option<String>, String);

#[async_trait]
impl Dependents for Sqlite {
    async fn triggers(&self, db: Db<'_>, table: &Table) -> Result<Vec<Dependent>, DbErr> {
        let mut all = self.of(db, table).await?.dependents;
        all.retain(|dependent| dependent.firing().is_some());
        Ok(all)
    }

    async fn of(&self, db: Db<'_>, table: &Table) -> Result<Surroundings, DbErr> {
        let (schema, own) =
            (table.name.schema.as_deref().unwrap_or("main"), table.name.table.as_str());
        let mut query = db.sql(format!(
            "SELECT type, name, sql FROM {} WHERE sql IS NOT NULL AND tbl_name = ",
            table.name.sibling("sqlite_master").quoted(BACKEND)
        ));
        query.bind(own).push(" COLLATE NOCASE");
        let objects: Vec<(String, String, String)> = db.fetch_as(query).await?;
        let mut found = Surroundings::default();
        for (kind, name, sql) in &objects {
            let all = tokens::split(BACKEND, sql);
            let dependent = |as_kind, uses| {
                let remedy = format!(
                    "DROP {} {}",
                    kind.to_uppercase(),
                    table.name.sibling(name).quoted(BACKEND)
                );
                Dependent::new(as_kind, name.clone(), uses, remedy)
            };
            match kind.as_str() {
                "table" if name == own && all.get(1).is_some_and(|word| word.is("VIRTUAL")) => {
                    let remedy = "move the column to an ordinary table".into();
                    found.dependents.push(Dependent::new(
                        DependentKind::FullTextIndex,
                        name.clone(),
                        Uses::Every,
                        remedy,
                    ));
                }
                "table" if name == own => found.dependents.extend(of_table(table, sql, &all)),
                "trigger" => {
                    let (firing, uses) = trigger(own, sql, &all);
                    found.dependents.push(dependent(DependentKind::Trigger(firing), uses));
                }
                _ => {}
            }
        }
        let parts: Vec<IndexPart> =
            db.query(INDEXES, vec![own.into(), schema.into(), schema.into()]).await?;
        for index in parts.chunk_by(|a, b| a.0 == b.0) {
            let sql = objects.iter().find(|(kind, name, _)| kind == "index" && *name == index[0].0);
            add_index(&mut found, table, index, sql.map(|(_, _, sql)| sql.as_str()));
        }
        Ok(found)
    }

    async fn objects(&self, db: Db<'_>) -> Result<Vec<Object>, DbErr> {
        let mut objects = Vec::new();
        let schemas = "SELECT name FROM pragma_database_list WHERE name <> 'temp'";
        for schema in db.query::<String>(schemas, vec![]).await? {
            let master = TableName::new(schema, "sqlite_master".into());
            let query = format!(
                "SELECT type, name, tbl_name, sql FROM {} WHERE type IN ('view', 'trigger') OR sql LIKE 'CREATE VIRTUAL%'",
                master.quoted(BACKEND)
            );
            let rows: Vec<(String, String, String, String)> = db.fetch_as(db.sql(query)).await?;
            for (word, name, table, sql) in rows {
                let all = tokens::split(BACKEND, &sql);
                let (kind, code) = match word.as_str() {
                    "view" => (DependentKind::View, view_query(&sql, &all)),
                    "trigger" => {
                        (DependentKind::Trigger(trigger(&table, &sql, &all).0), sql.clone())
                    }
                    _ => (DependentKind::FullTextIndex, full_text_query(&all).unwrap_or_default()),
                };
                let remedy = format!(
                    "DROP {} {}",
                    word.to_uppercase(),
                    master.sibling(&name).quoted(BACKEND)
                );
                let home = master.sibling(&table);
                objects.push(Object { kind, name, remedy, home, sql: Some(code), recorded: None });
            }
        }
        Ok(objects)
    }
}

fn of_table(table: &Table, sql: &str, all: &[Token<'_>]) -> Vec<Dependent> {
    let (mut found, own) = (Vec::new(), &table.name.table);
    for item in tokens::items(all) {
        let is_column = !item[0].is_any(&["CONSTRAINT", "CHECK", "UNIQUE", "PRIMARY", "FOREIGN"]);
        for check in definitions::checks(item) {
            // As an item of its own, it takes the comma before it along.
            let mut own_text = tokens::span(check.tokens);
            if check.tokens.len() == item.len() {
                own_text.start = all
                    .iter()
                    .rfind(|token| token.start < own_text.start)
                    .map_or(0, |comma| comma.start);
            }
            let remedy =
                edit_definition(table, sql, &format!("replace(sql, {}, '')", text(&sql[own_text])))
                    .join("; ");
            let unnamed = match is_column {
                true => format!("{own}_{}_check", item[0].unquoted()),
                false => format!(
                    "{own}_check{}",
                    found
                        .iter()
                        .filter(|known: &&Dependent| known.kind == DependentKind::Check)
                        .count()
                        + 1
                ),
            };
            found.push(check.dependent(BACKEND, unnamed, remedy));
        }
        if is_column {
            let mut own =
                definitions::of_column(BACKEND, item, &format!("ALTER TABLE {}", table.quoted));
            own.iter_mut()
                .filter(|own| own.kind == DependentKind::Default)
                .for_each(|default| default.remedy = REBUILD.into());
            found.extend(own);
            let collation = tokens::find(item, &["COLLATE"]).and_then(|at| item.get(at + 1));
            found.extend(
                collation.and_then(|name| {
                    folding(&name.unquoted(), &item[0].unquoted(), false, REBUILD)
                }),
            );
        }
    }
    if all.windows(2).any(|pair| pair[0].is("CONFLICT") && pair[1].is("REPLACE")) {
        found.push(Dependent::new(
            DependentKind::Replacement,
            own.clone(),
            Uses::Columns(Vec::new()),
            REBUILD.into(),
        ));
    }
    found
}

fn folding(
    collation: &str,
    column: &str,
    in_unique_index: bool,
    remedy: &str,
) -> Option<Dependent> {
    let kind = DependentKind::Collation { in_unique_index, is_default: false };
    (!collation.eq_ignore_ascii_case("BINARY")).then(|| {
        Dependent::new(
            kind,
            collation.to_uppercase(),
            Uses::Columns(vec![column.into()]),
            remedy.into(),
        )
    })
}

/// A view's query. If the view has a list of column names, this is the whole definition, since the
/// query's own names then do not count.
fn view_query(sql: &str, all: &[Token<'_>]) -> String {
    let query = tokens::find(all, &["AS", "("]).filter(|at| all[*at].is("AS"));
    sql[query.map_or(0, |at| all[at].end())..].into()
}

/// A query for what a virtual table takes from the table or view that holds its content.
fn full_text_query(all: &[Token<'_>]) -> Option<String> {
    let arguments = tokens::items(all);
    let content = arguments.iter().find_map(|argument| match argument {
        [option, _, value] if option.is("content") => Some(value.unquoted()),
        _ => None,
    })?;
    let columns = arguments.iter().filter(|argument| !argument.iter().any(|token| token.is("=")));
    let columns: Vec<_> = columns.map(|column| quote(BACKEND, &column[0].unquoted())).collect();
    // Without a list, FTS4 takes them all.
    let list = if columns.is_empty() { "*".into() } else { columns.join(", ") };
    Some(format!("SELECT {list} FROM {}", quote(BACKEND, &content)))
}

fn trigger(table: &str, sql: &str, all: &[Token<'_>]) -> (Firing, Uses) {
    let (head, rest) = all.split_at(tokens::find(all, &["ON"]).unwrap_or(0));
    let event = &head[tokens::find(head, &["INSERT", "UPDATE", "DELETE"]).unwrap_or(0)..];
    let body = &rest[tokens::find(rest, &["WHEN", "BEGIN"]).unwrap_or(0)..];
    let watched = event.iter().skip(2).map(Token::unquoted).collect();
    let firing =
        Firing::on(&event.first().map(|event| event.text.to_uppercase()).unwrap_or_default());
    (firing, definitions::trigger_uses(BACKEND, table, &sql[tokens::span(body)], watched))
}

/// An index that a constraint made has no `sql`.
fn add_index(found: &mut Surroundings, table: &Table, parts: &[IndexPart], sql: Option<&str>) {
    let (name, unique) = (&parts[0].0, parts[0].1 != 0);
    let remedy = sql.map_or(REBUILD.into(), |_| {
        format!("DROP INDEX {}", table.name.sibling(name).quoted(BACKEND))
    });
    let (sql, columns) = (sql.unwrap_or_default(), parts.iter().filter_map(|part| part.2.clone()));
    let all = tokens::split(BACKEND, sql);
    let condition = tokens::find(&all, &["WHERE"]).map(|at| &all[at + 1..]);
    let expressions: Vec<_> = tokens::items(&all)
        .into_iter()
        .zip(parts)
        .filter(|(_, part)| part.2.is_none())
        .map(|(item, _)| item)
        .collect();
    let used =
        expressions.iter().copied().chain(condition).flat_map(|part| tokens::names(BACKEND, part));
    let kind =
        if unique { DependentKind::UniqueExpression } else { DependentKind::ExpressionIndex };
    found.dependents.push(Dependent::new(
        kind,
        name.clone(),
        Uses::Columns(used.collect()),
        remedy.clone(),
    ));
    if unique {
        found.dependents.extend(parts.iter().filter_map(|(_, _, column, collation)| {
            folding(collation, column.as_ref()?, true, &remedy)
        }));
        // We cannot evaluate the index's expressions, so we cannot tell which rows would collide.
        let condition = if expressions.is_empty() {
            condition.map(|tokens| sql[tokens::span(tokens)].into())
        } else {
            Some("0".into())
        };
        found.unique_indexes.push(UniqueIndex {
            name: name.clone(),
            columns: columns.collect(),
            condition,
            remedy,
        });
    }
}
