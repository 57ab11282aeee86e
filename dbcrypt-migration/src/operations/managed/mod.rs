//! The operations on managed keys.

mod export;
mod manage;
pub(super) mod new_key;
mod rewrap;
mod unattended;

pub use export::ExportKeys;
pub use manage::ManageKeys;
pub use rewrap::RewrapKeys;
pub(super) use unattended::NAME as UNATTENDED;
pub use unattended::rotate_unattended;

use crate::plan::{Destroys, Effects, NeedsKeys, Reads};

/// Of an operation that changes the stored keys, and no value.
const EFFECTS: Effects = Effects {
    needs_keys: NeedsKeys::Always,
    reads: Reads::Summaries,
    seals: false,
    adopts: false,
    reassigns: false,
    reveals: false,
    destroys: Destroys::Nothing,
    retires: false,
    catalogs: false,
    defines: false,
    stores_keys: true,
    reports_gaps: true,
};
