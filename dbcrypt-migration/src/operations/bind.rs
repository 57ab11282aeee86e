//! Gives values the owner of their row.

use async_trait::async_trait;

use super::Operation;
use super::methods::{operation, options};
use crate::apply::Job;
use crate::plan::intent::{Intent, Request, ToBind};
use crate::plan::{Destroys, Effects, NeedsKeys, Reads};
use crate::run::{Run, Settings};
use crate::{Error, apply};

const EFFECTS: Effects = Effects {
    needs_keys: NeedsKeys::ForValues,
    reads: Reads::Owners,
    seals: true,
    adopts: false,
    reassigns: true,
    reveals: false,
    destroys: Destroys::Nothing,
    retires: false,
    catalogs: false,
    defines: false,
    stores_keys: false,
    reports_gaps: false,
};

/// Binds the values that have no owner yet to the owner of their row, in columns that are declared
/// `bound_to`. A value of another owner is reported, and stays as it is. It also makes each value
/// erasable, or no longer so, as its column is declared.
///
/// It trusts that each value is in the right row, so run it once, when the column is first bound.
/// As a migration, its `down` does nothing, since a field without `bound_to` reads bound values.
#[derive(Clone, Debug)]
#[must_use]
pub struct BindValues {
    settings: Settings,
    columns: Vec<String>,
}

options!(BindValues: keys, erasure_store, pace, watch, dry_run, allow);
operation!(BindValues, down: |_this, _db| Ok(()));

impl BindValues {
    /// Binds the values of every bound column. `name` is the migration's.
    pub fn new(name: impl Into<String>) -> Self {
        Self { settings: Settings::named(name), columns: Vec::new() }
    }

    /// Limits it to this `TABLE.COLUMN`, and any others named so.
    pub fn column(mut self, column: impl Into<String>) -> Self {
        self.columns.push(column.into());
        self
    }
}

#[async_trait]
impl Operation for BindValues {
    fn operation(&self) -> &'static str {
        "bind"
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        Ok(Request {
            intent: Intent::Bind(ToBind::Unbound),
            effects: EFFECTS,
            columns: &self.columns,
        })
    }
}

/// Hands the values of rows that were moved on purpose to their new owner. The audit trail records
/// both owners. As a migration, its `down` does nothing.
#[derive(Clone, Debug)]
#[must_use]
pub struct RebindValues {
    settings: Settings,
    column: String,
    /// The old and the new owner, or `None` for any.
    owners: Option<(String, String)>,
}

options!(RebindValues: keys, erasure_store, pace, watch, dry_run, allow);
operation!(RebindValues, down: |_this, _db| Ok(()));

impl RebindValues {
    /// Rebinds the values of the owner `from` that are in rows of the owner `to`, and no others.
    /// `name` is the migration's, and `column` is a `TABLE.COLUMN`.
    pub fn new(
        name: impl Into<String>,
        column: impl Into<String>,
        from: impl ToString,
        to: impl ToString,
    ) -> Self {
        Self { owners: Some((from.to_string(), to.to_string())), ..Self::all(name, column) }
    }

    /// Rebinds every value that is in another owner's row, as after all owners were renumbered. That
    /// includes any value that someone has copied there.
    pub fn all(name: impl Into<String>, column: impl Into<String>) -> Self {
        Self { settings: Settings::named(name), column: column.into(), owners: None }
    }
}

#[async_trait]
impl Operation for RebindValues {
    fn operation(&self) -> &'static str {
        "rebind"
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        let which =
            self.owners.as_ref().map_or(ToBind::AllMoved, |(from, to)| ToBind::Moved { from, to });
        Ok(Request {
            intent: Intent::Bind(which),
            effects: EFFECTS,
            columns: std::slice::from_ref(&self.column),
        })
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        run.note(match &self.owners {
            Some((from, to)) => format!("asked to rebind from owner {from} to owner {to}"),
            None => "asked to rebind every value that is in another owner's row".into(),
        });
        run.doubt(apply::rewrite(run, run.db, job).await?.doubts());
        Ok(())
    }
}
