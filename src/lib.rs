#![doc = include_str!("../README.md")]

mod init;

// These register their kinds of `DBCRYPT_ROOT_KEY_URI`.
#[cfg(feature = "aws-kms")]
use dbcrypt_aws_kms as _;
#[cfg(feature = "hcvault")]
use dbcrypt_hcvault as _;

#[cfg(feature = "checked")]
#[doc(inline)]
pub use dbcrypt_checked::{Checked, checked};
#[doc(hidden)]
pub use dbcrypt_core::__private;
pub use dbcrypt_core::{
    Cause, Checksum, ColumnName, Decrypted, DecryptedJson, Encryptable, Error, IntoDecryptedJson,
    Key, KeyError, KeyProblem, KeyScope, KeySource, Keyring, MAX_VALUE_BYTES, OrAbsent, ReadError,
    RootKey, RootKeyStore, Secret, StatementError, ValueRead, async_trait, model, partial,
    registry, reload, sealed, shutdown,
};
#[cfg(feature = "files")]
#[doc(inline)]
pub use dbcrypt_files as files;
#[cfg(feature = "password")]
#[doc(inline)]
pub use dbcrypt_password as password;
#[cfg(feature = "schedule")]
#[doc(inline)]
pub use dbcrypt_schedule as schedule;
#[cfg(feature = "search")]
#[doc(inline)]
pub use dbcrypt_search as search;
pub use init::{Init, init, init_from_env, init_read_only};

/// Makes one owner's values unreadable, in the backups too.
pub mod erasure {
    pub use dbcrypt_core::ErasureStore;
    pub use dbcrypt_erasure::{load, prepare};
    pub use dbcrypt_migration::{Erase, LostOwner, Reconcile};
}

/// Key rotation and the other bulk operations, as SeaORM migrations and as library calls.
pub mod migration {
    #[cfg(feature = "import")]
    pub use dbcrypt_migration::import;
    #[doc(hidden)]
    pub use dbcrypt_migration::show;
    pub use dbcrypt_migration::{
        AuditEntry, BindValues, ColumnReport, ColumnStatus, CreateStateTables, DecryptColumns,
        EncryptColumns, Error, ExportKeys, Fault, FaultCause, Finding, ForgetKey, GuardColumns,
        IndexColumns, Instance, KeptKey, KeyStatus, KeyVerdict, Loss, ManageKeys, MaskValues,
        ObstacleReport, Phase, Preview, Progress, PurgeAction, PurgeUnreadable, RebindValues,
        RecoverValues, RegisterColumn, RelabelColumn, Report, RetireKey, RewrapKeys, RotateKeys,
        Status, StatusReport, TableReport, Verify, audit,
    };
}

/// Helpers for an application's own tests.
pub mod testing {
    #[cfg(feature = "checked")]
    #[doc(inline)]
    pub use dbcrypt_checked::watch;
    #[cfg(feature = "mock")]
    #[doc(inline)]
    pub use dbcrypt_core::mock;
    #[doc(inline)]
    pub use dbcrypt_core::startup::scope::{inherit, with_keys};
    #[doc(inline)]
    pub use dbcrypt_migration::testing::{assert_encrypted, install_guards, rehearse_rotation};
}

/// Compiles the manual's snippets.
#[cfg(doctest)]
mod manual {
    macro_rules! pages {
        ($($(#[$condition:meta])? $page:ident: $file:literal),*) => {$(
            $(#[$condition])?
            #[doc = include_str!(concat!("../docs/", $file))]
            mod $page {}
        )*};
    }

    pages!(
        adopting: "adopting.md",
        cli: "cli.md",
        erasure: "erasure.md",
        fields: "fields.md",
        #[cfg(feature = "files")] files: "files.md",
        keys: "keys.md",
        #[cfg(feature = "checked")] managed_keys: "managed-keys.md",
        #[cfg(feature = "checked")] monitoring: "monitoring.md",
        operations: "operations.md",
        owners: "owners.md",
        #[cfg(feature = "password")] passwords: "passwords.md",
        #[cfg(feature = "checked")] queries: "queries.md",
        sealed: "sealed.md",
        #[cfg(feature = "search")] search: "search.md",
        #[cfg(feature = "schedule")] signing_keys: "signing-keys.md",
        #[cfg(feature = "checked")] tenants: "tenants.md",
        testing: "testing.md"
    );
}
