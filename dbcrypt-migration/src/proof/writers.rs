//! Waits for transactions that may hold a value which no reader can see yet.

use dbcrypt_core::database::{Db, Table};

use super::Doubt;
use crate::Error;
use crate::error::retrying;
use crate::inspect::Plan;
use crate::run::Run;

pub(crate) async fn await_writers(
    _: &Run<'_>,
    db: Db<'_>,
    _: &Plan<'_>,
    tables: &[&Table],
) -> Result<Vec<Doubt>, Error> {
    let ended = retrying!(db, db.writers().await_writers(db, tables))?;
    Ok(if ended { Vec::new() } else { vec![Doubt::OpenTransaction] })
}
