//! The one proof that the database no longer needs a key.
//!
//! Retiring a key takes a [`Proof`], and so do the words "safe to delete". Whatever was not examined
//! is a [`Doubt`], and a proof has none.

mod doubt;
mod retirement;
mod scan;
mod writers;

pub(crate) use doubt::Doubt;
pub(crate) use retirement::{Closing, give_up};
pub(crate) use scan::parse_ignored;
pub(crate) use writers::await_writers;

use dbcrypt_core::database::Db;
use dbcrypt_core::{Checksum, ColumnName};

use crate::Error;
use crate::columns::Columns;
use crate::engine::Verification;
use crate::error::retrying;
use crate::inspect::Plan;
use crate::intent::Intent;
use crate::run::Run;
use scan::Scan;

/// No value of these keys is in the database, and none can still arrive.
pub(crate) struct Proof {
    keys: Vec<Checksum>,
}

/// Examines the database for values of `keys`. They are closed, and `verification` is what reading
/// the plan's columns has shown since.
pub(crate) async fn prove(
    run: &Run<'_>,
    db: Db<'_>,
    plan: &Plan<'_>,
    (keys, ignored): (&[Checksum], &[ColumnName]),
    verification: &Verification,
) -> Result<Result<Proof, Vec<Doubt>>, Error> {
    let mut doubts = verification.doubts().to_vec();
    let columns = retrying!(db, Columns::load(db, run.settings))?;
    if verification.is_complete() && !keys.is_empty() && !run.settings.dry_run {
        doubts.extend(
            await_writers(
                run,
                db,
                plan,
                &columns.tables.iter().map(|own| &own.table).collect::<Vec<_>>(),
            )
            .await?,
        );
    }
    let is_rotation = matches!(plan.intent, Intent::Rotate(_));
    let scan = Scan { columns: &columns, keys, ignored, verified: is_rotation };
    let mut found = scan.run(run, db).await?;
    // What a rotation's own reading has reported, or its dry run would change, needs no second mention.
    found.retain(|doubt| {
        !(doubt.is_late_value()
            && is_rotation
            && (run.settings.dry_run || !verification.is_complete()))
    });
    doubts.extend(found);
    Ok(if doubts.is_empty() && verification.is_complete() {
        Ok(Proof { keys: keys.into() })
    } else {
        Err(doubts)
    })
}
