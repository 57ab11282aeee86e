//! Decrypts every value.

use async_trait::async_trait;

use super::Operation;
use super::methods::{operation, options};
use crate::Error;
use crate::plan::intent::{Intent, Request};
use crate::plan::{Destroys, Effects, NeedsKeys, Reads};
use crate::run::Settings;

const EFFECTS: Effects = Effects {
    needs_keys: NeedsKeys::Always,
    reads: Reads::Owners,
    seals: false,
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

/// Decrypts every value of every encrypted column, and fails if one does not decrypt, is
/// plaintext, or is not bound to the owner of its row. An erased value is counted, and is no fault.
/// Where a field is linked into this program, its values must also be of its type.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Verify {
    settings: Settings,
    /// Empty for all.
    pub(crate) columns: Vec<String>,
    /// Lets fields that accept plaintext, or unbound values, hold them.
    pub(crate) tolerant: bool,
}

options!(Verify: keys, erasure_store, pace, watch);
operation!(Verify);

impl Verify {
    /// A verification of all columns.
    pub fn new() -> Self {
        Self::default()
    }
}

#[async_trait]
impl Operation for Verify {
    fn operation(&self) -> &'static str {
        "verify"
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        Ok(Request {
            intent: Intent::Verify { is_tolerant: self.tolerant },
            effects: EFFECTS,
            columns: &self.columns,
        })
    }
}
