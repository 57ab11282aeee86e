//! Why a column cannot be what a request makes of it.

use dbcrypt_core::escape::argument;
use dbcrypt_core::{Cause, ColumnName};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Unfit {
    #[error("it belongs to dbcrypt")]
    StateTable,
    #[error("it is part of the primary key")]
    PrimaryKey,
    #[error("it is part of a foreign key")]
    ForeignKey,
    #[error("it is generated")]
    Generated,
    #[error(
        "only a plain text or binary column can be rotated. Remove the values from it, or pass --ignore to the rotation"
    )]
    NotPlain,
    #[error("it is declared with the label {0:?}")]
    DeclaredLabel(String),
    #[error("it is declared without `searchable`")]
    NotSearchable,
    #[error("it is declared with another `pad`")]
    DeclaredPadding,
    #[error("it is declared with another `bound_to` or `erasable`")]
    DeclaredOwner,
    #[error(
        "it is not bound; start the application with #[encrypted(bound_to = \"...\", accept_unbound)] first"
    )]
    NotBound,
    #[error("encrypted columns are bound to it, and an owner must be plain")]
    Owner,
    #[error("its owner is encrypted; bind it to a plain column")]
    EncryptedOwner,
    #[error(
        "it is an `oid`, so this would encrypt the number of a large object and not its content. Move the content to files, with a `FileKey` for each: see docs/files.md"
    )]
    LargeObject,
    #[error("the label is empty")]
    EmptyLabel,
    #[error(
        "{0:?} is its own label. To change that, change the field's `label`, and run RelabelColumn as a migration"
    )]
    SameLabel(String),
    #[error("its values are under the label {0:?}")]
    ValuesLabel(String),
    #[error("under that label a value does not decrypt: {0}")]
    WrongLabel(Cause),
    #[error("the catalog has it under another label, and no value proves the new one")]
    UnprovenLabel,
    #[error("it is not an encrypted column")]
    NotEncrypted,
    #[error("it is NOT NULL, so it cannot be set to NULL")]
    NotNull,
    #[error("it is given two actions")]
    TwoActions,
    #[error("the value is not {0}")]
    ValueType(&'static str),
    #[error("no value of its type can be made up. Give one with `--value {}`, in which {{count}} stands for a number", argument(format!("{}=VALUE", .0)))]
    NeedsValue(ColumnName),
    #[error(
        "it is unique, and has {values} different values where only {variety} can be made up. Give a `--value` with {{count}} in it"
    )]
    TooFewValues { values: u64, variety: u64 },
}
