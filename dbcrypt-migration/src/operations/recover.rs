//! Saves values that turn up under a retired key.

use async_trait::async_trait;

use super::Operation;
use super::methods::{operation, options};
use crate::Error;
use crate::plan::intent::{Intent, Request};
use crate::plan::{Destroys, Effects, NeedsKeys, Reads};
use crate::run::Settings;

const EFFECTS: Effects = Effects {
    needs_keys: NeedsKeys::ForValues,
    reads: Reads::Values,
    seals: true,
    adopts: false,
    reassigns: false,
    reveals: false,
    destroys: Destroys::Nothing,
    retires: false,
    catalogs: false,
    defines: false,
    stores_keys: false,
    reports_gaps: true,
};

/// Re-encrypts, under the first key, the values that are under a retired key which is still kept,
/// such as rows restored from a backup. It needs only the current keys.
///
/// As a migration, its `down` does nothing.
#[derive(Clone, Debug)]
#[must_use]
pub struct RecoverValues {
    settings: Settings,
}

options!(RecoverValues: keys, pace, watch, dry_run, allow);
operation!(RecoverValues, down: |_this, _db| Ok(()));

impl RecoverValues {
    /// `name` is the migration's, and goes into the audit trail.
    pub fn new(name: impl Into<String>) -> Self {
        Self { settings: Settings::named(name) }
    }
}

#[async_trait]
impl Operation for RecoverValues {
    fn operation(&self) -> &'static str {
        "recover"
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        Ok(Request { intent: Intent::Recover, effects: EFFECTS, columns: &[] })
    }
}
