//! Unique indexes that reach a searchable column through an expression or a generated column.

use crate::database::{Db, Dependencies, Dependent, DependentKind, Table, Uses};
use crate::startup::{StartOptions, Tables};
use crate::{ColumnName, Error, registry};

/// Returns the columns that have one. Pinning them keeps equal values out. But an expression such as
/// `lower(email)` is meant to keep more out, which it cannot do on ciphertext. So it is refused, unless
/// the field itself folds its values.
pub(super) async fn find(
    db: Db<'_>,
    tables: &Tables,
    options: &StartOptions,
) -> Result<Vec<ColumnName>, Error> {
    let (mut found, mut dependencies) = (Vec::new(), None);
    for field in registry::columns().filter(|field| field.is_searchable()) {
        let Some((table, column)) = tables.readable(field.name()) else { continue };
        let has_unique_generated = table.columns.iter().any(|own| own.generated && own.unique);
        if !has_unique_generated && !db.schema().has_unique_expression(db, table).await? {
            continue;
        }
        if dependencies.is_none() {
            dependencies = Some(Dependencies::load(db).await?);
        }
        let attached = db.dependents().of(db, table).await?.dependents;
        let users = |name: &str| -> Vec<Dependent> {
            let own = attached
                .iter()
                .filter(|own| own.uses != Uses::Unknown && own.uses.includes(name))
                .cloned();
            own.chain(dependencies.iter().flat_map(|all| all.of(&table.name, name))).collect()
        };
        let Some(index) = reaching(table, &column.name, &users) else { continue };
        found.push(field.name().clone());
        if !field.is_lowercase() && !column.unique {
            let problem = format!(
                "{index} makes {} unique through an expression, which would see only ciphertext. Index the column itself, and mark the field `lowercase` if case is to be ignored",
                field.name()
            );
            options.refuse_unless_allowed(&index, problem)?;
        }
    }
    Ok(found)
}

/// The name of a unique index or a unique generated column that is computed from `column`.
fn reaching(
    table: &Table,
    column: &str,
    users: &impl Fn(&str) -> Vec<Dependent>,
) -> Option<String> {
    let (mut open, mut seen) = (vec![column.to_owned()], Vec::new());
    while let Some(name) = open.pop() {
        for Dependent { kind, name, .. } in users(&name) {
            match (kind, table.column(&name)) {
                (DependentKind::UniqueExpression, _) => return Some(name),
                (DependentKind::Generated, Some(generated)) if generated.unique => {
                    return Some(name);
                }
                (DependentKind::Generated, Some(_)) if !seen.contains(&name) => {
                    seen.push(name.clone());
                    open.push(name);
                }
                _ => {}
            }
        }
    }
    None
}
