//! Keys, cipher, registry and start-up for `dbcrypt`. Depend on that crate, not on this one.
//!
//! The hidden modules serve the other dbcrypt crates and change without notice. Imports run one
//! way: `keys`, `index`, `cipher`, `metrics`, `sealed`, `seaorm`, `database`, `state`, `field`, `managed`, `startup`.

#[doc(hidden)]
pub mod boxed;
#[doc(hidden)]
pub mod cipher;
#[doc(hidden)]
pub mod database;
mod decimal;
mod error;
#[doc(hidden)]
pub mod escape;
mod field;
#[doc(hidden)]
pub mod index;
mod keys;
#[doc(hidden)]
pub mod lowercase;
#[doc(hidden)]
pub mod managed;
#[doc(hidden)]
pub mod metrics;
mod name;
#[doc(hidden)]
pub mod plural;
pub mod sealed;
mod seaorm;
#[doc(hidden)]
pub mod startup;
#[doc(hidden)]
pub mod state;
mod statement_error;
mod timestamps;

pub use async_trait::async_trait;
pub use cipher::{Cause, MAX_VALUE_BYTES};
pub use dbcrypt_derive::{model, partial};
pub use error::{Error, OrAbsent, ReadError};
#[cfg(feature = "mock")]
pub use field::mock;
pub use field::{
    Decrypted, DecryptedJson, Encryptable, IntoDecryptedJson, Secret, ValueRead, registry,
};
#[doc(hidden)]
pub use field::{ReadObserver, comparing, protection};
pub use keys::{Checksum, Key, KeyError, KeyProblem, KeySource, Keyring};
pub use managed::{RootKey, RootKeyStore};
pub use name::ColumnName;
#[doc(hidden)]
pub use seaorm::drivers::twin;
pub use startup::erasure::ErasureStore;
pub use startup::{KeyScope, reload, shutdown};
pub use statement_error::StatementError;

/// What generated code calls.
#[doc(hidden)]
pub mod __private {
    pub use dbcrypt_derive::{
        EncryptedModel, EncryptedModelEx, EncryptedPartialModel, EncryptedQueryResult,
        RedactedDebug,
    };
    pub use {inventory, sea_orm};

    pub use crate::__column_trait as column_trait;
    pub use crate::database::set_search_path;
    pub use crate::escape;
    pub use crate::field::column::{EntityColumn, Handling, names as column_names};
    pub use crate::field::comparing::{Comparing, OrderOf, Unordered};
    pub use crate::field::glue::*;
    pub use crate::field::indexing::{calendar_index, text_index, width_index};
    pub use crate::field::{
        BoundColumn, Field, FieldType, Marker, OtherTier, Owner, PartialField, Spec, Stored,
        TierOf, TypedField, UnmarkedField, can_be_searchable, hand_over, table_comment, table_ref,
        typed_field,
    };
    pub use crate::index::Part;
    pub use crate::keys::dotenv::{assigned as keys_in_dotenv, decode as decode_dotenv};
    pub use crate::managed::keyring_from_env;
    pub use crate::plural::Count;
    pub use crate::registry::entry::{Registration, Relations};
    pub use crate::state::catalog::Entry;
    pub use crate::state::declarations::{Declaration, of_catalog};
}

/// The same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(0xdb_c0de),
        failure_persistence: None,
        ..Default::default()
    }
}
