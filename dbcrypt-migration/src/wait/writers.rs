//! Waits for transactions that may hold a value which no reader can see yet.

use std::time::{Duration, Instant};

use dbcrypt_core::database::{
    Cluster, Db, Failure, Open, OpenTransaction, Table, TableName, Watch,
};
use dbcrypt_core::state;

use crate::plan::columns::Columns;
use crate::report::{Doubt, retrying};
use crate::run::Run;
use crate::{Error, Phase};

const PATIENCE: Duration = Duration::from_secs(30);
/// For a transaction that only reads, as a long report or a dump does.
const IDLE_PATIENCE: Duration = Duration::from_secs(8);
/// A transaction that began during a wait may have read what the awaited one wrote.
const WAITS: u32 = 3;

enum Waited {
    NotAtAll,
    UntilTheEnd,
    InVain(Vec<Doubt>),
}

/// Waits for the open writers of these tables, so that reading them shows what they wrote.
pub(crate) async fn await_writers(
    run: &Run<'_>,
    db: Db<'_>,
    tables: &[&Table],
) -> Result<Vec<Doubt>, Error> {
    Ok(match wait(run, db, Watch { encrypted: tables, others: None }).await? {
        // A rewrite can go on without seeing the transactions. A proof checks them again.
        Waited::InVain(doubts) => {
            doubts.into_iter().filter(|doubt| !matches!(doubt, Doubt::Blind { .. })).collect()
        }
        _ => Vec::new(),
    })
}

/// Waits for every transaction that could commit an old value, to whichever table. On a cluster
/// that takes aborting them.
pub(crate) async fn await_all(
    run: &Run<'_>,
    db: Db<'_>,
    columns: &Columns,
    may_abort: bool,
) -> Result<Vec<Doubt>, Error> {
    let encrypted: Vec<_> = columns.tables.iter().map(|own| &own.table).collect();
    let mut own = Vec::new();
    for _ in 0..WAITS {
        let mut listed = retrying!(db, db.schema().inventory(db, &columns.schemas()))?.tables;
        listed.retain(|table| !state::is_state_table(&table.name.table));
        own = listed
            .iter()
            .filter(|table| !table.is_outlying)
            .map(|table| table.name.clone())
            .collect();
        match wait(run, db, Watch { encrypted: &encrypted, others: Some(&listed) }).await? {
            Waited::NotAtAll => break,
            Waited::UntilTheEnd => {}
            Waited::InVain(doubts) => return Ok(doubts),
        }
    }
    match (run.deployment.cluster == Some(Cluster::Galera), may_abort) {
        // A dry run leaves that to the real one.
        (true, true) if run.settings.dry_run => Ok(Vec::new()),
        (false, _) => Ok(Vec::new()),
        (true, false) => Ok(vec![Doubt::Blind {
            why: "other Galera nodes' transactions cannot be seen; run `dbcrypt rotate`".into(),
        }]),
        (true, true) => end_on_other_nodes(run, db, &own).await,
    }
}

async fn wait(run: &Run<'_>, db: Db<'_>, watch: Watch<'_>) -> Result<Waited, Error> {
    let (started, mut earlier, mut attempt) = (Instant::now(), None::<Vec<OpenTransaction>>, 0);
    loop {
        let open = match retrying!(db, db.writers().open(db, watch, earlier.as_deref(), attempt))? {
            Open::Unknown(why) => {
                return Ok(Waited::InVain(vec![Doubt::Blind { why: why.into() }]));
            }
            Open::These(open) => open,
        };
        let Some(first) = open.first() else {
            return Ok(if attempt == 0 { Waited::NotAtAll } else { Waited::UntilTheEnd });
        };
        let are_idle = open.iter().all(|one| one.is_idle);
        if started.elapsed() > if are_idle { IDLE_PATIENCE } else { PATIENCE } {
            let doubt = |one: OpenTransaction| {
                if one.is_idle {
                    Doubt::IdleSnapshot { transaction: one.name }
                } else {
                    Doubt::OpenTransaction { transaction: one.name }
                }
            };
            // A table's writer also shows as its reader.
            let reported = open.into_iter().filter(|one| one.is_idle == are_idle);
            return Ok(Waited::InVain(reported.map(doubt).collect()));
        }
        if attempt > 0 {
            run.progress(Phase::Waiting, &first.name, 0, None);
        }
        run.check_stop()?;
        tokio::time::sleep(Duration::from_millis(10 << attempt.min(4))).await;
        (earlier, attempt) = (Some(open), attempt + 1);
    }
}

async fn end_on_other_nodes(
    run: &Run<'_>,
    db: Db<'_>,
    tables: &[TableName],
) -> Result<Vec<Doubt>, Error> {
    for table in tables {
        run.check_stop()?;
        run.progress(Phase::Waiting, &format!("other nodes' transactions on {table}"), 0, None);
        if let Err(error) = retrying!(db, db.writers().abort_across_cluster(db, table)) {
            match error.as_database().map(|error| Failure::of(db, error)) {
                Some(Failure::Missing) => {}
                Some(Failure::Denied) => {
                    let why = format!(
                        "ending other Galera nodes' transactions takes the ALTER grant on {table}"
                    );
                    return Ok(vec![Doubt::Blind { why }]);
                }
                _ => return Err(error),
            }
        }
    }
    // Make a commit of our own. Once it has reached this node, so has every earlier one.
    tokio::time::sleep(Duration::from_secs(1)).await;
    retrying!(db, async { state::lock(db).await?.commit().await })?;
    Ok(Vec::new())
}
