//! The one proof that the database no longer needs a key.
//!
//! Retiring a key takes a [`Proof`], and so do the words "safe to delete". Whatever was not examined
//! is a [`Doubt`], and a proof has none.
//!
//! Machines share the rewrite and not the verification. A range that another process verified may have been read
//! before this one closed the old key, so it proves nothing here.
//!
//! The scan also counts each table's rows, which shows whether the verification saw them all. The verification itself
//! stays outside the scan's snapshot. On a large table it takes hours, and a snapshot that long would hold up
//! vacuuming, DDL and SQLite's writers.

mod keeping;
mod needles;
mod retirement;
mod scan;
mod search;

pub(crate) use retirement::{Closing, give_up};

use dbcrypt_core::Checksum;
use dbcrypt_core::boxed::boxed;
use dbcrypt_core::cipher::format::Storage;
use dbcrypt_core::database::{Cluster, Db, Feed};
use dbcrypt_core::state::{self, elsewhere};

use crate::Error;
use crate::apply::Reading;
use crate::inspect::Plan;
use crate::plan::columns::{Columns, EncryptedColumn};
use crate::report::{Doubt, retrying};
use crate::run::Run;
use crate::wait::{disk, replicas, writers};
use keeping::Keeper;
use search::{Search, Searched};

/// What is known before the examination.
pub(crate) enum Evidence<'a> {
    /// The keys are closed, and the plan's values have been read since.
    Read(&'a Plan<'a>, Reading),
    /// The keys are retired. A purge does that without a proof, and a caller's transaction with part
    /// of one.
    Retired { was_proven: bool },
}

pub(crate) struct Examination {
    keys: Vec<Checksum>,
    doubts: Vec<Doubt>,
    /// Whether every value that had to be read was as it should be.
    is_verified: bool,
    is_waived: bool,
}

/// No value of these keys is in the database or its replicas, and none can still arrive or come back.
pub(crate) struct Proof {
    keys: Vec<Checksum>,
    /// Whether the operator has accepted a doubt. It then retires keys, and calls none safe.
    is_waived: bool,
}

impl Examination {
    pub fn doubts(&self) -> &[Doubt] {
        &self.doubts
    }

    pub fn is_verified(&self) -> bool {
        self.is_verified
    }

    pub fn proof(&self) -> Option<Proof> {
        (self.is_verified && self.doubts.is_empty())
            .then(|| Proof { keys: self.keys.clone(), is_waived: self.is_waived })
    }
}

impl Proof {
    pub fn safe_to_delete(&self) -> &[Checksum] {
        if self.is_waived { &[] } else { &self.keys }
    }
}

/// Examines the database for values of `keys`.
pub(crate) async fn examine(
    run: &Run<'_>,
    db: Db<'_>,
    keys: &[Checksum],
    evidence: Evidence<'_>,
) -> Result<Examination, Error> {
    let (mut doubts, is_verified) = match evidence {
        Evidence::Read(plan, reading) => {
            let has_reported_values = reading.has_faults();
            let waits = if has_reported_values { Waits::NotAtAll } else { Waits::ForAll };
            let basis = Basis { plan: Some(plan), waits, has_reported_values };
            let Searched { doubts, rows } = boxed(find_doubts(run, db, keys, basis)).await?;
            let verification = reading.confirm(db, &rows).await?;
            ([verification.doubts(), &doubts].concat(), verification.is_complete())
        }
        Evidence::Retired { was_proven } => {
            let waits = if was_proven { Waits::ForCopies } else { Waits::ForAll };
            let basis = Basis { plan: None, waits, has_reported_values: false };
            (boxed(find_doubts(run, db, keys, basis)).await?.doubts, true)
        }
    };
    let is_waived = waive(run, &mut doubts);
    Ok(Examination { keys: keys.into(), doubts, is_verified, is_waived })
}

/// What would stand in the way of the plan's proof. It waits for nobody, and can give no proof.
pub(crate) async fn foresee(run: &Run<'_>, plan: &Plan<'_>) -> Result<Vec<Doubt>, Error> {
    let basis = Basis { plan: Some(plan), waits: Waits::NotAtAll, has_reported_values: true };
    let mut doubts = boxed(find_doubts(run, run.db, &plan.retiring(), basis)).await?.doubts;
    waive(run, &mut doubts);
    Ok(doubts)
}

/// What a search finds of these keys' values outside the catalog. It waits for nobody, and can give no proof.
pub(crate) async fn copies_of_values(
    run: &Run<'_>,
    keys: &[Checksum],
) -> Result<Vec<Doubt>, Error> {
    let (db, [held, kept]) = (run.db, [Vec::new(), Vec::new()]);
    let columns = retrying!(db, Columns::load(db, run.settings))?;
    let search =
        Search { columns: &columns, keys, ignored: Vec::new(), verified: true, held, kept };
    let mut found = boxed(scan::scan(run, db, &search)).await?.doubts;
    found.extend(scan::definitions(db, &search).await);
    found.retain(|doubt| !doubt.is_late_value());
    Ok(found)
}

/// Takes out the doubts that the operator has accepted, and returns whether there were any.
pub(crate) fn waive(run: &Run<'_>, doubts: &mut Vec<Doubt>) -> bool {
    let is_allowed =
        |doubt: &mut Doubt| doubt.name().is_some_and(|name| run.settings.allows(&name));
    let waived: Vec<_> = doubts.extract_if(.., is_allowed).collect();
    waived.iter().for_each(|doubt| run.accept(doubt.report(false)));
    !waived.is_empty()
}

/// What a search for doubts starts from.
struct Basis<'a> {
    plan: Option<&'a Plan<'a>>,
    waits: Waits,
    /// Whether a rotation has already reported the old values in its own columns.
    has_reported_values: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Waits {
    NotAtAll,
    /// For the disk and the replicas. An earlier proof has seen the transactions of its time end.
    ForCopies,
    ForAll,
}

async fn find_doubts(
    run: &Run<'_>,
    db: Db<'_>,
    keys: &[Checksum],
    Basis { plan, waits, has_reported_values }: Basis<'_>,
) -> Result<Searched, Error> {
    if keys.is_empty() {
        return Ok(Searched::default());
    }
    let columns = retrying!(db, Columns::load(db, run.settings))?;
    let mut doubts = retrying!(db, about_the_server(run, db, &columns, keys))?;
    let is_installed = retrying!(db, state::is_installed(db))?;
    let records = if is_installed { retrying!(db, state::keys::load(db))? } else { Vec::new() };
    let keeper = plan.map(|plan| Keeper::of(plan, &records)).transpose()?.flatten();
    doubts.extend(keeping::stranded(&records, keys, keeper.as_ref()));

    let is_rotation = plan.is_some_and(|plan| plan.effects.seals);
    let (held, stored) = match plan {
        Some(plan) => (plan.held_keys(), plan.managed.as_ref().map(|own| own.stored.checksums())),
        None => {
            let (keyring, managed) = run.keys().await?;
            (
                keyring.map(|own| own.checksums()).unwrap_or_default(),
                managed.map(|own| own.stored.checksums()),
            )
        }
    };
    let search = Search {
        columns: &columns,
        keys,
        ignored: run.settings.ignored()?,
        verified: is_rotation,
        held,
        kept: records
            .iter()
            .filter(|own| own.kept_until().is_some())
            .map(|own| own.checksum)
            .chain(stored.into_iter().flatten())
            .collect(),
    };
    // Nothing is called safe from inside a transaction, so another proof follows this one.
    let waits = if db.is_transaction() { Waits::NotAtAll } else { waits };
    if waits == Waits::ForAll {
        // Definitions are read on both sides, since a value can move from one into a row, and back.
        doubts.extend(scan::definitions(db, &search).await);
        doubts.extend(writers::await_all(run, db, &columns, plan.is_some()).await?);
    }
    let Searched { doubts: mut found, rows } = scan::scan(run, db, &search).await?;
    found.retain(|doubt| !(doubt.is_late_value() && is_rotation && has_reported_values));
    doubts.extend(found);
    doubts.extend(scan::definitions(db, &search).await);
    if let Some(plan) = plan {
        doubts.extend(retrying!(db, unread_plaintext(db, plan))?);
    }
    if db.is_transaction() || run.deployment.unknown.is_some() {
        return Ok(Searched { doubts, rows });
    }
    if waits != Waits::NotAtAll && doubts.iter().all(|doubt| doubt.name().is_some()) {
        // SQLite syncs by writing, which a second look at a proven key should not do.
        if !(run.settings.dry_run || db.is_embedded() && waits == Waits::ForCopies) {
            doubts.extend(disk::await_disk(run, db).await?);
        }
        doubts.extend(replicas::await_replicas(run, db).await?);
    } else {
        doubts.extend(replicas::out_of_sight(db).await?);
    }
    Ok(Searched { doubts, rows })
}

async fn about_the_server(
    run: &Run<'_>,
    db: Db<'_>,
    columns: &Columns,
    keys: &[Checksum],
) -> Result<Vec<Doubt>, Error> {
    let (deployment, mut doubts) = (&run.deployment, Vec::new());
    doubts.extend(deployment.unknown.clone().map(|server| Doubt::UnknownServer { server }));
    doubts.extend(deployment.primary.clone().map(|primary| Doubt::Standby { primary }));
    doubts.extend((deployment.cluster == Some(Cluster::Group)).then_some(Doubt::SeveralPrimaries));
    for (table, feed) in replicas::sources(run, columns.tables.iter().map(|own| &own.table)) {
        let Feed { name, source, remedy, .. } = feed.clone();
        doubts.push(Doubt::Replica { table, name, origin: source, remedy });
    }
    if deployment.unknown.is_none() {
        let hindrance = db.durability().hindrance(db).await?;
        doubts.extend(hindrance.map(|why| Doubt::NotDurable { why: why.into() }));
        if let Some(grants) = db.replication().lacks_grant(db).await? {
            run.note(format!("this role cannot see whether the server has replicas. If it has, grant the role {grants} on *.*, so that they are waited for"));
        }
    }
    let ignored = run.settings.ignored()?;
    for schema in db.schema().other_state(db).await? {
        let is_ignored =
            ignored.iter().any(|name| name.schema.as_ref() == Some(&schema) && name.table == "*");
        if is_ignored || !elsewhere::needs_key(db, &schema, keys).await? {
            continue;
        }
        if db.schema().are_schemas_separate() {
            run.note(format!("database {schema} has state tables of its own, and may still need the old key; this says nothing of it"));
        } else {
            doubts.push(Doubt::OtherState { schema });
        }
    }
    Ok(doubts)
}

/// Without keys, nobody can tell whether a plaintext is itself a value, unless it is too short.
async fn unread_plaintext(db: Db<'_>, plan: &Plan<'_>) -> Result<Option<Doubt>, Error> {
    let is_long = |own: &EncryptedColumn| {
        let shortest =
            own.storage().unwrap_or(Storage::Binary).stored_len(Storage::Binary.stored_len(0));
        format!(
            "{} AND {} >= {shortest}",
            own.looks_encrypted_sql(db),
            db.values().length(&own.column)
        )
    };
    for table in plan.tables.iter().filter(|_| plan.keyring.is_none()) {
        if table.any(db, is_long).await? {
            return Ok(Some(Doubt::NoKeys));
        }
    }
    Ok(None)
}
