//! Checks of where the operation runs: the database, the schema, and the servers around it.

use dbcrypt_core::database::{Cluster, Feed, TableName};
use dbcrypt_core::state::catalog::Pin;
use dbcrypt_core::state::{self, elsewhere};

use crate::Error;
use crate::plan::columns::EncryptedColumn;
use crate::plan::{Destroys, Subject};
use crate::report::{Concern, Obstacle};
use crate::run::Run;
use crate::wait::replicas;

pub(super) async fn takes_writes(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let blocks = subject.effects.writes() && !run.settings.dry_run;
    let standby = run.deployment.primary.clone().map(|primary| Obstacle::Standby { primary });
    Ok(standby.map(|standby| standby.refuse_if(blocks)).into_iter().collect())
}

/// A replica may take writes, but its source would keep the old values, and send more of them.
pub(super) async fn is_no_replica(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let effects = subject.effects;
    let blocks =
        effects.changes_values() || effects.retires || effects.destroys != Destroys::Nothing;
    let tables = subject.tables.iter().map(|planned| &planned.table);
    let concern = |(table, feed): (TableName, &Feed)| {
        let Feed { name, source, remedy, .. } = feed.clone();
        Obstacle::Replica { table, name, origin: source, remedy }.refuse_if(blocks)
    };
    Ok(replicas::sources(run, tables).into_iter().map(concern).collect())
}

/// State tables must not come into being because the URL or the search path was wrong.
pub(super) async fn has_our_state(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let db = run.db;
    if subject.is_installed || !subject.effects.writes() {
        return Ok(Vec::new());
    }
    let tables: Vec<_> = subject.tables.iter().map(|planned| planned.table.name.clone()).collect();
    let mut owner = elsewhere::owner(db, &tables).await?;
    // Without entities or named columns, there is nothing here to work on.
    let is_aimless = tables.is_empty() && !subject.uses_registry;
    if is_aimless && !db.schema().are_schemas_separate() {
        owner = db.schema().other_state(db).await?.pop();
    }
    if let Some(schema) = owner {
        return Ok(vec![Obstacle::SecondSet { schema }.refuse()]);
    }
    if !(is_aimless && subject.effects.seals && subject.effects.reports_gaps) {
        return Ok(Vec::new());
    }
    let is_ours = |name: &str| name == "seaql_migrations" || state::is_state_table(name);
    let listed = db.schema().inventory(db, &[]).await?.tables;
    let has_tables = listed.iter().any(|table| !table.is_outlying && !is_ours(&table.name.table));
    Ok(has_tables.then(|| Obstacle::NoState.refuse()).into_iter().collect())
}

fn rewrites_online(subject: &Subject<'_>) -> bool {
    subject.effects.changes_values() && subject.intent.is_online()
}

/// With two-way replication, a row lock does not reach the other server. So a rewritten row could
/// overwrite that server's update.
pub(super) async fn loses_no_update(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let (db, mut concerns) = (run.db, Vec::new());
    for planned in
        subject.tables.iter().filter(|table| rewrites_online(subject) && table.is_readable())
    {
        let is_two_way = |feed: &&Feed| feed.is_two_way && feed.carries(&planned.table.name);
        if let Some(subscription) =
            run.deployment.feeds.iter().find(is_two_way).map(|feed| feed.name.clone())
        {
            let has_values = planned.any(db, EncryptedColumn::has_value_sql).await?;
            concerns.push(
                Obstacle::TwoWay { table: planned.table.short_name(), subscription }
                    .refuse_if(has_values),
            );
        }
    }
    Ok(concerns)
}

/// On a cluster, no lock stops another node from writing a unique column under the old key.
pub(super) async fn suits_a_cluster(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let mut concerns = Vec::new();
    if run.deployment.cluster.is_none() {
        return Ok(concerns);
    }
    if run.deployment.cluster == Some(Cluster::Galera) && !subject.retiring().is_empty() {
        concerns.push(Obstacle::AbortsOnGalera.warn());
    }
    let wanted = |own: &EncryptedColumn| match subject.effects.reveals {
        true => Some(Pin::Plaintext),
        false => subject.write_key().filter(|_| rewrites_online(subject)).map(|key| own.pin(key)),
    };
    for (planned, own) in subject
        .columns()
        .filter(|(table, own)| wanted(own).is_some() && table.is_readable() && own.is_pinned())
    {
        if own.entry.pin != wanted(own) || own.entry.pending {
            let is_in_use = own.entry.pin.is_some()
                || run.db.any(&planned.table.source, &own.has_value_sql()).await?;
            concerns.extend(
                is_in_use.then(|| Obstacle::UniqueOnGalera { column: own.name.clone() }.refuse()),
            );
        }
    }
    Ok(concerns)
}
