//! Subqueries with which a statement asks the database what the process cannot know in time.
//!
//! An overdue lease slows writes and does not stop them. A long transaction on a pool of one connection, or a
//! frozen serverless process, is no reason to fail a write.
//!
//! In a process with several keyrings, a value looks for its key in the database. That holds on any connection,
//! and wherever the statement was built.

use sea_orm::sea_query::{Expr, IntoTableRef, LockType, Query, SelectStatement};

use super::session::{self, Databases, KeyPermit, Session};
use super::write::checked;
use crate::database::OWN_ROW;
use crate::seaorm::batches;
use crate::seaorm::callers::Caller;
use crate::{Checksum, ColumnName, StatementError, database};

/// Without a valid lease a rotation may be retiring the key, so the statement itself has to look.
pub(super) fn while_key_is_open(
    session: &Session,
    key: Checksum,
    stored: Expr,
) -> Result<Expr, StatementError> {
    if session.databases.as_ref().is_some_and(|known| known.has_lost_write_key) {
        return Err(StatementError::KeyNotStored);
    }
    let Some(databases) = without_lease(session) else { return Ok(stored) };
    let may_lock = match databases.permit {
        KeyPermit::Leased { .. } => true,
        KeyPermit::Unleased { may_lock } => may_lock,
        KeyPermit::Retired => return Err(StatementError::KeyRetired),
    };
    let is_closed = fails_if(databases, "closed_by IS NOT NULL", StatementError::KeyBeingRetired);
    Ok(checked(subquery(of_keys(is_closed, format!("checksum = '{key}'")), may_lock), stored))
}

/// Where the process has several keyrings, this fails a write in a database that uses none of ours.
pub(super) fn in_own_database(session: &Session, caller: Caller, stored: Expr) -> Expr {
    let key = || session.keyring().first().checksum();
    let must_ask = |_: &_| session.may_go_astray() && !batches::is_later_value(caller, key());
    let Some(databases) = session.databases.as_ref().filter(must_ask) else {
        return stored;
    };
    let is_ours = format!("checksum = '{}' AND retired_at IS NULL", key());
    let is_unknown = fails_anywhere_if(databases, "count(*) = 0", StatementError::OtherDatabase);
    checked(subquery(of_keys(is_unknown, is_ours), false), stored)
}

/// A lookup has to look for a key that it lacks, unless a new instance would wait for this one to learn
/// of it. The check is part of a value, since a condition of its own would be skipped where no row matches.
pub(super) fn while_keys_suffice(session: &Session, sought: Expr) -> Expr {
    let must_ask = |known: &&Databases| {
        known.learns_slowly || session.may_go_astray() || !known.permit.is_leased_now()
    };
    let Some(databases) = session.databases.as_ref().filter(must_ask) else { return sought };
    let held: Vec<_> = session.checksums().iter().map(|key| format!("'{key}'")).collect();
    let lacking = format!("retired_at IS NULL AND checksum NOT IN ({})", held.join(", "));
    let fails_if = if session.may_go_astray() { fails_anywhere_if } else { fails_if };
    let is_lacking = fails_if(databases, "count(*) > 0", StatementError::KeyMissing);
    checked(subquery(of_keys(is_lacking, lacking), false), sought)
}

fn of_keys(result: Expr, condition: String) -> SelectStatement {
    Query::select().expr(result).from("dbcrypt_keys").and_where(Expr::cust(condition)).take()
}

/// The first row of a column's table, for a condition that is yet to be added.
pub(super) fn rows_of(name: &ColumnName, value: Expr) -> SelectStatement {
    let table = match name.schema.clone() {
        Some(schema) => (schema, name.table.clone()).into_table_ref(),
        None => name.table.clone().into_table_ref(),
    };
    Query::select().expr_as(value, "found").from(table).take()
}

/// `result`, worked out from `rows`. MySQL lets a statement read its own table only in this form.
pub(super) fn of_rows(mut rows: SelectStatement, result: Expr) -> Expr {
    rows.limit(1);
    subquery(Query::select().expr(result).from_subquery(rows, OWN_ROW).take(), false)
}

/// An assertion that fails an update at a row for which `condition` holds.
pub(super) fn fails_at_row(condition: Expr, cause: StatementError) -> Expr {
    let assertions = database::assertions(session::with(|session| session?.backend()));
    let mut select = Query::select();
    select
        .expr(Expr::cust(assertions.fails_if("count(*) > 0", cause)))
        .from_subquery(Query::select().expr(Expr::cust("1")).take(), OWN_ROW)
        .and_where(condition);
    subquery(select, false)
}

fn without_lease(session: &Session) -> Option<&Databases> {
    session.databases.as_ref().filter(|databases| !databases.permit.is_leased_now())
}

pub(super) fn fails_if(databases: &Databases, condition: &str, cause: StatementError) -> Expr {
    Expr::cust(databases.assertions().fails_if(condition, cause))
}

/// One kind of database may let another's assertion pass, so the one that they all know follows it.
fn fails_anywhere_if(databases: &Databases, condition: &str, cause: StatementError) -> Expr {
    let [own, any] = [databases.assertions(), database::assertions(None)]
        .map(|kind| kind.fails_if(condition, cause));
    Expr::cust(format!("CASE WHEN {own} THEN 1 = 1 ELSE {any} END"))
}

fn subquery(mut select: SelectStatement, lock: bool) -> Expr {
    if lock {
        select.lock(LockType::Share);
    }
    Expr::SubQuery(None, Box::new(select.into()))
}
