//! The operations that change the erasure store.

mod erase;
mod reconcile;

pub use erase::Erase;
pub use reconcile::Reconcile;

use crate::plan::{Destroys, Effects, NeedsKeys, Reads};

const EFFECTS: Effects = Effects {
    needs_keys: NeedsKeys::Never,
    reads: Reads::Summaries,
    seals: false,
    adopts: false,
    reassigns: false,
    reveals: false,
    destroys: Destroys::Secrets,
    retires: false,
    catalogs: false,
    defines: false,
    stores_keys: false,
    reports_gaps: false,
};
