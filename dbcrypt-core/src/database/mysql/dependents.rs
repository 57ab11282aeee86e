//! What depends on a table's columns, from `SHOW CREATE TABLE` and `information_schema`.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::schema::is_json_check;
use super::{BACKEND, MySql, session};
use crate::database::jobs::{
    Dependent, DependentKind, Dependents, Firing, Object, Surroundings, UniqueIndex, Uses,
};
use crate::database::statement::quote;
use crate::database::tokens::{self, Token};
use crate::database::{Cell, CellType, Db, Failure, Table, TableName, definitions};

const TRIGGERS: &str = "
    SELECT trigger_name, event_manipulation, action_statement FROM information_schema.triggers
    WHERE event_object_schema = ? AND event_object_table = ?";

/// Of each object in any database: its type, its database, its name, its table, and its code.
const OBJECTS: [(&str, &str); 4] = [
    (
        "table_schema",
        "'VIEW', table_schema, table_name, table_name, view_definition FROM information_schema.views",
    ),
    (
        "trigger_schema",
        "event_manipulation, trigger_schema, trigger_name, event_object_table, action_statement FROM information_schema.triggers",
    ),
    (
        "routine_schema",
        "routine_type, routine_schema, routine_name, routine_name, routine_definition FROM information_schema.routines",
    ),
    (
        "event_schema",
        "'EVENT', event_schema, event_name, event_name, event_definition FROM information_schema.events",
    ),
];

/// Both servers hide a table's triggers, or their bodies, from a role without this grant. One that
/// comes through another role does not show here, which errs on the safe side.
const TRIGGER_GRANTS: &str = "
    SELECT grantee FROM information_schema.user_privileges WHERE privilege_type = 'TRIGGER'
    UNION SELECT grantee FROM information_schema.schema_privileges WHERE privilege_type = 'TRIGGER' AND ? LIKE table_schema
    UNION SELECT grantee FROM information_schema.table_privileges WHERE privilege_type = 'TRIGGER' AND table_schema = ? AND table_name = ?";

const COLLATIONS: &str = "
    SELECT c.column_name, c.collation_name, t.table_collation FROM information_schema.columns c, information_schema.tables t
    WHERE c.table_schema = ? AND c.table_name = ? AND t.table_schema = ? AND t.table_name = ? AND RIGHT(c.collation_name, 3) = '_ci'";

/// A prefix of this length holds a ciphertext's nonce, so it tells values apart as the whole does.
pub(super) const WHOLE_PREFIX: u64 = 191;

/// An index, as `SHOW CREATE TABLE` prints it.
pub(super) struct Index<'a, 't> {
    pub name: String,
    pub item: &'a [Token<'t>],
    /// Each is a column, a column and its prefix length, or an expression in parentheses.
    pub parts: Vec<&'a [Token<'t>]>,
}

impl<'a, 't> Index<'a, 't> {
    pub fn parse(item: &'a [Token<'t>]) -> Option<Self> {
        let name = item.get(tokens::find(item, &["KEY"])? + 1)?;
        item[0].is_any(&["KEY", "UNIQUE", "FULLTEXT"]).then(|| Self {
            name: name.unquoted(),
            item,
            parts: tokens::items(item),
        })
    }

    pub fn is_unique(&self) -> bool {
        self.item[0].is("UNIQUE")
    }

    pub fn is_full_text(&self) -> bool {
        self.item[0].is("FULLTEXT")
    }
}

pub(super) fn is_whole_column(part: &[Token<'_>]) -> bool {
    !part.iter().any(|token| token.is("("))
}

fn has_whole_prefix(part: &[Token<'_>]) -> bool {
    matches!(part, [_, open, length, ..] if open.is("(") && length.text.parse().is_ok_and(|length: u64| length >= WHOLE_PREFIX))
}

#[async_trait]
impl Dependents for MySql {
    async fn triggers(&self, db: Db<'_>, table: &Table) -> Result<Vec<Dependent>, DbErr> {
        let arguments = vec![table.name.schema.clone().into(), table.name.table.as_str().into()];
        let trigger = |(name, event, body): (String, String, Option<String>)| {
            let uses = definitions::trigger_uses(
                BACKEND,
                &table.name.table,
                &body.unwrap_or_default(),
                Vec::new(),
            );
            let remedy = format!("DROP TRIGGER {}", table.name.sibling(&name).quoted(BACKEND));
            Dependent::new(DependentKind::Trigger(Firing::on(&event)), name, uses, remedy)
        };
        Ok(db.query(TRIGGERS, arguments).await?.into_iter().map(trigger).collect())
    }

    async fn of(&self, db: Db<'_>, table: &Table) -> Result<Surroundings, DbErr> {
        let (schema, name) =
            (table.name.schema.as_deref().unwrap_or_default(), table.name.table.as_str());
        let arguments =
            |parts: &[&str]| parts.iter().map(|part| (*part).into()).collect::<Vec<_>>();
        let definition = match session::definition(db, table).await {
            // A role with grants on single columns.
            Err(error) if Failure::of(db, &error) == Failure::Denied => String::new(),
            definition => definition?,
        };
        let mut found = from_definition(table, &definition);

        let user: Vec<String> = db.query("SELECT CURRENT_USER()", vec![]).await?;
        let grantees: Vec<String> =
            db.query(TRIGGER_GRANTS, arguments(&[schema, schema, name])).await?;
        found.hides_triggers =
            !grantees.iter().any(|grantee| user.contains(&grantee.replace('\'', "")));
        found.dependents.extend(self.triggers(db, table).await?);

        let collations: Vec<(String, String, String)> =
            db.query(COLLATIONS, arguments(&[schema, name, schema, name])).await?;
        for (column, collation, default) in collations {
            let Some(column) = table.column(&column) else { continue };
            let kind = DependentKind::Collation {
                in_unique_index: column.unique,
                is_default: collation == default,
            };
            let remedy = with_binary_collation(table, &definition, &column.name, &collation);
            found.dependents.push(Dependent::new(
                kind,
                collation,
                Uses::Columns(vec![column.name.clone()]),
                remedy,
            ));
        }
        Ok(found)
    }

    async fn objects(&self, db: Db<'_>) -> Result<Vec<Object>, DbErr> {
        let mut objects = Vec::new();
        for (schema, list) in OBJECTS {
            let query = format!("SELECT {list} WHERE {schema} NOT IN ('mysql', 'sys')");
            for row in db.fetch(db.sql(query)).await? {
                // A body may hold a binary string.
                let text = |index| {
                    let bytes = Cell::read(&row, index, CellType::Bytes)?.into_bytes();
                    Ok::<_, DbErr>(String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned())
                };
                let (word, home, name) = (text(0)?, TableName::new(text(1)?, text(3)?), text(2)?);
                let (kind, word) = match word.as_str() {
                    "VIEW" => (DependentKind::View, "VIEW"),
                    "INSERT" | "UPDATE" | "DELETE" => {
                        (DependentKind::Trigger(Firing::on(&word)), "TRIGGER")
                    }
                    routine => (DependentKind::Routine, routine),
                };
                let remedy = format!("DROP {word} {}", home.sibling(&name).quoted(BACKEND));
                let sql = Some(text(4)?).filter(|sql| !sql.is_empty());
                objects.push(Object { kind, name, remedy, home, sql, recorded: None });
            }
        }
        Ok(objects)
    }
}

fn from_definition(table: &Table, definition: &str) -> Surroundings {
    let (all, alter) =
        (tokens::split(BACKEND, definition), format!("ALTER TABLE {}", table.quoted));
    let mut found = Surroundings::default();
    for item in tokens::items(&all) {
        let is_column = item[0].text.starts_with('`');
        for check in definitions::checks(item) {
            let (whole, own) = (tokens::span(item), tokens::span(check.tokens));
            let remedy = match &check.name {
                Some(name) if !is_column => {
                    format!("{alter} DROP CONSTRAINT {}", quote(BACKEND, name))
                }
                // This check is what makes the column JSON on MariaDB. Changing the type removes it.
                _ if is_json_check(tokens::parenthesis(check.tokens), &item[0].unquoted()) => {
                    continue;
                }
                _ => format!(
                    "{alter} MODIFY {}{}",
                    definition[whole.start..own.start].trim_end(),
                    &definition[own.end..whole.end]
                ),
            };
            found.dependents.push(check.dependent(BACKEND, item[0].unquoted(), remedy));
        }
        if is_column {
            found.dependents.extend(definitions::of_column(BACKEND, item, &alter));
        } else if let Some(index) = Index::parse(item) {
            add_index(
                &mut found,
                &index,
                format!("{alter} DROP INDEX {}", quote(BACKEND, &index.name)),
            );
        }
    }
    if table.keeps_history {
        let remedy = format!("{alter} DROP SYSTEM VERSIONING");
        found.dependents.push(Dependent::new(
            DependentKind::History,
            table.name.table.clone(),
            Uses::Every,
            remedy,
        ));
    }
    found
}

fn add_index(found: &mut Surroundings, index: &Index<'_, '_>, remedy: String) {
    let (whole, partial): (Vec<&[Token<'_>]>, Vec<_>) = index.parts.iter().partition(|part| {
        (is_whole_column(part) || has_whole_prefix(part)) && !index.is_full_text()
    });
    let used = partial
        .iter()
        .flat_map(|part| [vec![part[0].unquoted()], tokens::names(BACKEND, part)].concat());
    let kind = match (index.is_unique(), index.is_full_text()) {
        (true, _) => DependentKind::UniqueExpression,
        (_, true) => DependentKind::FullTextIndex,
        _ => DependentKind::ExpressionIndex,
    };
    found.dependents.push(Dependent::new(
        kind,
        index.name.clone(),
        Uses::Columns(used.collect()),
        remedy.clone(),
    ));
    if index.is_unique() {
        found.unique_indexes.push(UniqueIndex {
            name: index.name.clone(),
            columns: whole.iter().map(|part| part[0].unquoted()).collect(),
            // We cannot evaluate the index's other parts, so we cannot tell which rows would collide.
            condition: (!partial.is_empty()).then(|| "1 = 0".into()),
            remedy,
        });
    }
}

fn with_binary_collation(table: &Table, definition: &str, column: &str, collation: &str) -> String {
    let all = tokens::split(BACKEND, definition);
    let item =
        tokens::items(&all).into_iter().find(|item| item[0].is_named(column)).unwrap_or_default();
    let (own, binary) = (
        &definition[tokens::span(item)],
        format!("{}_bin", collation.split('_').next().unwrap_or_default()),
    );
    let changed = match tokens::find(item, &["COLLATE"]) {
        Some(_) => own.replacen(collation, &binary, 1),
        None => {
            let type_end = tokens::find(item, &["NOT", "DEFAULT", "COMMENT", "CHECK"])
                .map_or(own.len(), |at| item[at].start - item[0].start);
            format!("{} COLLATE {binary} {}", own[..type_end].trim_end(), &own[type_end..])
        }
    };
    format!("ALTER TABLE {} MODIFY {}", table.quoted, changed.trim_end())
}
