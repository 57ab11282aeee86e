//! Every item that a release has exported. `.ci/alone` also compiles this file by itself, with no
//! feature and with each one.

#![allow(unused_imports)]

#[cfg(feature = "files")]
use dbcrypt::files;
#[cfg(feature = "import")]
use dbcrypt::migration::import::{
    CloudStackV1, CloudStackV2, Coder, CoderPrefixed, Fernet, Format, Lockbox, LockboxType, Opened,
    ProjectW, Rails, Source, Spotter,
};
use dbcrypt::migration::{
    AuditEntry, BindValues, ColumnReport, ColumnStatus, CreateStateTables, DecryptColumns,
    EncryptColumns, Error as MigrationError, Fault, FaultCause, Finding, ForgetKey, GuardColumns,
    Instance, KeptKey, KeyStatus, KeyVerdict, Loss, Phase, Progress, PurgeAction, PurgeUnreadable,
    RebindValues, RecoverValues, RegisterColumn, RelabelColumn, Report, RetireKey, RotateKeys,
    Status, StatusReport, TableReport, Verify, audit,
};
#[cfg(feature = "password")]
use dbcrypt::password;
#[cfg(feature = "schedule")]
use dbcrypt::schedule;
#[cfg(feature = "mock")]
use dbcrypt::testing::mock;
use dbcrypt::testing::{assert_encrypted, inherit, install_guards, rehearse_rotation, with_keys};
use dbcrypt::{
    Cause, Checksum, ColumnName, Decrypted, DecryptedJson, Encryptable, Error, Init,
    IntoDecryptedJson, Key, KeyError, KeyProblem, KeyScope, KeySource, Keyring, MAX_VALUE_BYTES,
    OrAbsent, ReadError, Secret, StatementError, async_trait, init, init_read_only, model, partial,
    registry, reload, sealed, shutdown,
};

/// `cargo-semver-checks` cannot follow `Init` from one crate to another.
#[allow(dead_code)]
fn the_methods_of_init() -> impl Clone + std::fmt::Debug + Default + Send + Sync {
    let _ = (Init::run, Init::open_scope);
    let init = Init::new().lease(std::time::Duration::ZERO).name("a").program("b");
    init.allow_undeclared("c").quiet_when_idle().read_only()
}
