//! What an operation means for the triggers, constraints, indexes and views around its columns.

use dbcrypt_core::database::{
    Column, Dependencies, Dependent, DependentKind as Kind, Surroundings, Table, Uses,
    is_search_index,
};

use crate::Error;
use crate::plan::Destroys;
use crate::plan::columns::EncryptedColumn;
use crate::plan::{PlannedTable, Subject, guards};
use crate::report::{Concern, Obstacle};
use crate::run::Run;

/// How a dependent fares once a column that it uses holds ciphertext. The text is followed by the
/// column's name.
enum Effect {
    /// It garbles data, keeps plaintext, or stops constraining.
    Harm(&'static str),
    Change(&'static str),
    None,
}

pub(super) async fn survive(run: &Run<'_>, subject: &Subject<'_>) -> Result<Vec<Concern>, Error> {
    let mut concerns = Vec::new();
    let dependencies = match subject.effects.adopts {
        true => Some(Dependencies::load(run.db).await?),
        false => None,
    };
    for planned in subject.tables.iter().filter(|_| subject.effects.changes_values()) {
        for column in planned.columns.iter().filter(|_| planned.is_readable()) {
            match &dependencies {
                Some(all) => {
                    concerns.extend(of_encryption(run, subject, all, planned, column).await?)
                }
                None => concerns.extend(history(planned, column)),
            }
        }
        concerns.extend(firing(
            &planned.table,
            &planned.surroundings,
            subject.effects.destroys == Destroys::Values,
        ));
    }
    Ok(concerns)
}

/// Triggers fire on a rewrite as on any update. Bypassing them could break replication.
pub(super) fn firing(table: &Table, surroundings: &Surroundings, deletes: bool) -> Vec<Concern> {
    let fires = |dependent: &&Dependent| {
        dependent.firing().is_some_and(|firing| firing.on_update || deletes && firing.on_delete)
            && !guards::is_guard(dependent)
    };
    let firing = surroundings.dependents.iter().filter(fires);
    let named = firing.map(|dependent| Obstacle::Fires {
        kind: noun(dependent.kind),
        name: dependent.name.clone(),
        table: table.short_name(),
    });
    named
        .chain(
            surroundings
                .hides_triggers
                .then(|| Obstacle::HiddenTriggers { table: table.short_name() }),
        )
        .map(Obstacle::warn)
        .collect()
}

fn history(planned: &PlannedTable, column: &EncryptedColumn) -> Option<Concern> {
    let history =
        planned.surroundings.dependents.iter().find(|dependent| dependent.kind == Kind::History)?;
    Some(
        obstacle(history, "keeps, in its version history, the earlier values of", column, None)
            .warn(),
    )
}

async fn of_encryption(
    run: &Run<'_>,
    subject: &Subject<'_>,
    dependencies: &Dependencies,
    planned: &PlannedTable,
    own: &EncryptedColumn,
) -> Result<Vec<Concern>, Error> {
    let (name, mut concerns) = (&own.column.name, Vec::new());
    for index in planned
        .surroundings
        .unique_indexes
        .iter()
        .filter(|_| !own.entry.searchable && own.column.primary == 0)
    {
        if index.columns.contains(name) {
            concerns.push(
                Obstacle::UniqueIndex {
                    name: index.name.clone(),
                    column: own.name.clone(),
                    remedy: index.remedy.clone(),
                }
                .refuse(),
            );
        }
    }
    let attached = planned.surroundings.dependents.iter().filter(|own| own.uses.includes(name));
    let mut dependents: Vec<_> = attached.cloned().collect();
    for other in dependencies.of(&planned.table.name, name) {
        if !dependents
            .iter()
            .any(|known| (&known.name, &known.remedy) == (&other.name, &other.remedy))
        {
            dependents.push(other);
        }
    }
    dependents.retain(|dependent| !guards::is_guard(dependent) && !is_search_index(dependent));
    let ignores_case = dependents.iter().any(|own| matches!(own.kind, Kind::Collation { .. }));
    let has_capitals =
        ignores_case && own.entry.searchable && has_capitals(run, subject, planned, own).await?;
    let effect = |dependent| effect(dependent, subject, planned, own, has_capitals);
    let is_harm = |dependent| matches!(effect(dependent), Effect::Harm(_));
    let hides_triggers = planned.surroundings.hides_triggers;
    let blocks = (hides_triggers || dependents.iter().any(is_harm))
        && has_plaintext(run, subject, planned, own).await?;
    if hides_triggers {
        concerns
            .push(Obstacle::HiddenTriggers { table: planned.table.short_name() }.refuse_if(blocks));
    }
    for dependent in &dependents {
        let remedy = Some(dependent.remedy.clone()).filter(|remedy| !remedy.is_empty());
        match effect(dependent) {
            Effect::Harm(consequence) => {
                concerns.push(obstacle(dependent, consequence, own, remedy).refuse_if(blocks));
            }
            Effect::Change(consequence) => {
                concerns.push(
                    obstacle(
                        dependent,
                        consequence,
                        own,
                        remedy.filter(|_| dependent.kind == Kind::Default),
                    )
                    .warn(),
                );
            }
            Effect::None => {}
        }
    }
    Ok(concerns)
}

/// Whether the table or one of its children has plaintext. A view or an index may cover them all.
async fn has_plaintext(
    run: &Run<'_>,
    subject: &Subject<'_>,
    planned: &PlannedTable,
    own: &EncryptedColumn,
) -> Result<bool, Error> {
    let condition = own.needs_encrypting_sql(run.db, subject.keyring.as_ref());
    Ok(run.db.any(&planned.table.with_children, &condition).await?)
}

/// Whether a plaintext has an upper-case letter.
async fn has_capitals(
    run: &Run<'_>,
    subject: &Subject<'_>,
    planned: &PlannedTable,
    own: &EncryptedColumn,
) -> Result<bool, Error> {
    let (db, column) = (run.db, &own.column);
    let whole = |sql: String| db.values().slice(&Column { sql, ..column.clone() }, 1, 1 << 20);
    let differs =
        format!("{} <> {}", whole(column.sql.clone()), whole(format!("lower({})", column.sql)));
    let condition =
        format!("({}) AND {differs}", own.needs_encrypting_sql(db, subject.keyring.as_ref()));
    Ok(column.is_text() && db.any(&planned.table.with_children, &condition).await?)
}

fn effect(
    dependent: &Dependent,
    subject: &Subject<'_>,
    planned: &PlannedTable,
    own: &EncryptedColumn,
    has_capitals: bool,
) -> Effect {
    let is_declared = own.entry.stored_as.is_some();
    match dependent.kind {
        _ if dependent.uses == Uses::Unknown => Effect::Harm(
            "runs code that cannot be read here, or that builds its statements, so it may copy or garble",
        ),
        Kind::Trigger(firing) | Kind::Rule(firing) if firing.on_insert || firing.on_update => {
            Effect::Harm(
                "may garble the ciphertext, copy the plaintext or change other columns, since it uses",
            )
        }
        Kind::Trigger(_) | Kind::Rule(_) | Kind::Routine => {
            Effect::Change("will get ciphertext from")
        }
        Kind::Check => Effect::Harm("would test ciphertext, and so refuse every value or none, in"),
        Kind::Generated => Effect::Harm("would be computed from the ciphertext of"),
        Kind::UniqueExpression => Effect::Harm(
            "would no longer keep out what it does now, since it would see the ciphertext of",
        ),
        Kind::FullTextIndex => {
            Effect::Harm("would stop finding, and may go on holding, the plaintext of")
        }
        Kind::MaterializedView => Effect::Harm("would go on holding the plaintext of"),
        Kind::Policy => Effect::Harm("would decide by the ciphertext of"),
        Kind::Publication => {
            Effect::Harm("would choose the rows that it sends by the ciphertext of")
        }
        Kind::History => Effect::Harm("would keep, in its version history, the plaintext of"),
        Kind::Collation { .. } if subject.folds(own) && dependent.name == "citext" => Effect::None,
        Kind::Collation { .. } if subject.folds(own) => {
            Effect::Change("will no longer apply, so only case will be ignored, in")
        }
        // Most MySQL columns have such a collation unasked. It counts only if the values vary in case.
        Kind::Collation { in_unique_index: true, is_default }
            if own.entry.searchable && (has_capitals || !(is_default && is_declared)) =>
        {
            Effect::Harm(
                "would no longer apply, so values that differ only in case would stop being duplicates, in",
            )
        }
        Kind::Collation { is_default, .. }
            if own.entry.searchable
                && (has_capitals && !is_default
                    || is_declared && (has_capitals || !is_default)) =>
        {
            Effect::Harm(
                "would no longer apply, so a lookup in another case would miss its row unless the field is `lowercase`, in",
            )
        }
        Kind::Collation { is_default, .. } if own.entry.searchable || !is_default => {
            Effect::Change("will no longer apply, so case will matter, in")
        }
        Kind::Default => {
            Effect::Change("is plaintext, and is stored by any insert that leaves out")
        }
        Kind::ExpressionIndex => Effect::Change("will index the ciphertext of"),
        Kind::View => Effect::Change("will show the ciphertext of"),
        Kind::Parent if planned.root == planned.table.name => {
            Effect::Change("will show, among its own rows, the ciphertext of")
        }
        Kind::Collation { .. } | Kind::Parent | Kind::Replacement => Effect::None,
    }
}

pub(super) fn noun(kind: Kind) -> &'static str {
    match kind {
        Kind::Trigger(_) => "trigger",
        Kind::Rule(_) => "rule",
        Kind::Default => "the default of column",
        Kind::Check => "check",
        Kind::Generated => "generated column",
        Kind::UniqueExpression => "unique index",
        Kind::FullTextIndex => "full-text index",
        Kind::ExpressionIndex => "index",
        Kind::View => "view",
        Kind::MaterializedView => "materialized view",
        Kind::Policy => "policy",
        Kind::Publication => "publication",
        Kind::Routine => "routine",
        Kind::Collation { .. } => "collation",
        Kind::History => "system-versioned table",
        Kind::Parent | Kind::Replacement => "table",
    }
}

fn obstacle(
    dependent: &Dependent,
    consequence: &'static str,
    column: &EncryptedColumn,
    remedy: Option<String>,
) -> Obstacle {
    Obstacle::Dependent {
        kind: noun(dependent.kind),
        name: dependent.name.clone(),
        consequence,
        column: column.name.clone(),
        remedy,
    }
}
