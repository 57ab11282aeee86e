//! Key rotation and the other bulk operations of `dbcrypt`. Depend on that crate, not on this one.
//!
//! Every operation takes the same steps: `inspect` turns its request into a plan, `apply` carries
//! that out under a lease, and `prove` decides whether a key may go. A folder imports only from those
//! before it: `report`, `run`, `plan`, `walk`, `wait`, `inspect`, `apply`, `prove`, `operations`, `show`.

mod apply;
#[cfg(feature = "import")]
pub mod import;
mod inspect;
mod operations;
mod plan;
mod prove;
mod report;
mod run;
#[doc(hidden)]
pub mod show;
mod wait;
mod walk;

pub use dbcrypt_core::state::audit::AuditEntry;
pub use operations::Preview;
pub use operations::bind::{BindValues, RebindValues};
pub use operations::decrypt::DecryptColumns;
pub use operations::encrypt::EncryptColumns;
pub use operations::erasure::{Erase, Reconcile};
pub use operations::forget::ForgetKey;
pub use operations::guard::GuardColumns;
pub use operations::index::IndexColumns;
pub use operations::install::{CreateStateTables, audit};
#[doc(hidden)]
pub use operations::managed::rotate_unattended;
pub use operations::managed::{ExportKeys, ManageKeys, RewrapKeys};
pub use operations::mask::MaskValues;
pub use operations::purge::PurgeUnreadable;
pub use operations::recover::RecoverValues;
pub use operations::register::RegisterColumn;
pub use operations::relabel::RelabelColumn;
pub use operations::retire::RetireKey;
pub use operations::rotate::RotateKeys;
pub use operations::status::Status;
#[doc(hidden)]
pub use operations::testing;
pub use operations::verify::Verify;
pub use plan::intent::PurgeAction;
pub use report::{
    ColumnReport, ColumnStatus, Error, Fault, FaultCause, Finding, Instance, KeptKey, KeyStatus,
    KeyVerdict, Loss, LostOwner, ObstacleReport, Phase, Progress, Report, StatusReport,
    TableReport,
};
