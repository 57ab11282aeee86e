//! Why dbcrypt made one of the application's statements fail.
//!
//! SeaORM gives a write or a filter no way to return an error. So the statement itself is made to
//! fail, with a name in the database's message that leads back here.

use std::fmt;

use sea_orm::{DbErr, RuntimeErr};

use crate::database::Reported;

macro_rules! statement_errors {
    ($($(#[$doc:meta])+ $variant:ident: $name:literal, $remedy:literal;)+) => {
        /// Why dbcrypt made a write or a filter fail. `Display` and `Debug` give the remedy.
        #[derive(Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum StatementError {
            $($(#[$doc])+ $variant,)+
        }

        impl StatementError {
            const ALL: &[Self] = &[$(Self::$variant),+];

            /// What stands in the database's message.
            #[doc(hidden)]
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }

            pub(crate) const fn variant(self) -> &'static str {
                match self {
                    $(Self::$variant => stringify!($variant),)+
                }
            }

            const fn remedy(self) -> &'static str {
                match self {
                    $(Self::$variant => $remedy,)+
                }
            }
        }
    };
}

// A new one goes at the end, since a program may cast these to numbers.
statement_errors! {
    /// `init` has not run.
    NoKeys: "dbcrypt_error_no_key_installed", "no key is installed; call `dbcrypt::init` at start, or run this in a `KeyScope`";
    /// The first key was retired.
    KeyRetired: "dbcrypt_error_write_key_retired",
        "this instance's first key was retired; restart or reload it with the current key first";
    /// A rotation has begun to retire the first key.
    KeyBeingRetired: "dbcrypt_error_write_key_being_retired",
        "a rotation is retiring the first key of this instance; restart or reload it with the new key first";
    /// A lookup would miss the rows that are under a key which the keyring lacks.
    KeyMissing: "dbcrypt_error_lookup_lacks_a_key",
        "the database uses a key that this instance lacks, so a lookup would miss rows; add it and reload";
    /// `searchable` was switched on, or a unique column has values under several keys.
    RotationNeeded: "dbcrypt_error_rotation_needed",
        "the column's values are not all stored alike; run `dbcrypt rotate`, or `dbcrypt encrypt` if plaintext remains";
    /// A unique column is not under any key of the keyring.
    UniqueColumnChanged: "dbcrypt_error_unique_column_changed",
        "a unique column is under a key that this instance lacks, or needs a rotation; see `dbcrypt status`";
    /// The column's values are under another label.
    Renamed: "dbcrypt_error_column_needs_label_or_relabel",
        "the column has values under another label; set #[encrypted(label = ...)] or run `dbcrypt relabel`. The log has the label";
    /// A bound value was written without its row's owner.
    NoOwner: "dbcrypt_error_owner_unknown",
        "a bound value needs its owner; set the owner column in the same ActiveModel, and not to NULL";
    /// An update would leave a bound value in a row with another owner.
    OwnerDiffers: "dbcrypt_error_owner_differs",
        "the update would part a bound value from its owner; load the row, change it, and update it with its bound fields";
    /// The value is ciphertext, under a key that this database has had.
    AlreadyEncrypted: "dbcrypt_error_value_already_encrypted",
        "the value is ciphertext already; read it through the model or a `decrypted::` type";
    /// The column's type cannot hold the field's ciphertext.
    ColumnType: "dbcrypt_error_column_type_cannot_hold_ciphertext",
        "alter the column to text, or to a binary type for bytes; `dbcrypt encrypt --dry-run` prints the statement";
    /// The field is not `searchable`.
    NotSearchable: "dbcrypt_error_cannot_filter_encrypted_column",
        "the column is encrypted at random, so no value can match; mark it #[encrypted(searchable)], or use `.search()` from `dbcrypt::search`";
    /// A range, pattern, subquery or aggregate.
    UnsupportedOperator: "dbcrypt_error_operator_cannot_work_on_encrypted_column",
        "ranges, patterns, subqueries and aggregates cannot work on ciphertext; use `.search()` from `dbcrypt::search`, or do it in Rust";
    /// The column stands in `ORDER BY`, `GROUP BY` or an expression.
    UsedInExpression: "dbcrypt_error_cannot_order_or_compute_encrypted_column",
        "the database cannot sort ciphertext or compute with it; use `.search()` from `dbcrypt::search`, or do it in Rust";
    /// An SQL expression was given where a value is encrypted.
    NotAValue: "dbcrypt_error_expression_cannot_be_encrypted",
        "only a value can be encrypted, not an SQL expression";
    /// The value is not of the field's type.
    WrongType: "dbcrypt_error_value_of_wrong_type", "the value is not of the field's type";
    /// The value is over [`MAX_VALUE_BYTES`](crate::MAX_VALUE_BYTES).
    TooLarge: "dbcrypt_error_value_too_large", "the value is over 64 MiB";
    /// The value is over MySQL's packet size, or the column would pad it.
    TooLongForPacket: "dbcrypt_error_value_too_long_for_packet_or_column",
        "the value is over max_allowed_packet, or the column has a fixed width";
    /// MySQL would cut the value short.
    TooLongForColumn: "dbcrypt_error_value_too_long_for_column",
        "the encrypted value does not fit its column; widen the column";
    /// The operating system gave no random bytes.
    NoRandomness: "dbcrypt_error_no_randomness", "the operating system's random number generator failed";
    /// A real database got a statement that was built for a mock.
    MockInUse: "dbcrypt_error_mock_in_use",
        "this thread has a `dbcrypt::testing::mock` connection, so it encrypts nothing; drop that first";
    /// A guard refused a value that is not encrypted under an active key.
    Guarded: "dbcrypt guard",
        "the column takes only values encrypted under an active key; write it through the entity, with the current key first";
    /// The managed key that this instance writes with is no longer stored as it was.
    KeyNotStored: "dbcrypt_error_write_key_not_stored",
        "the managed keys in the database are older than those of this instance, or damaged; after a restore, restart the instance";
    /// A statement that was built under one keyring reached a database with another.
    OtherDatabase: "dbcrypt_error_built_for_another_database",
        "this database does not use the key that the statement was built with; build it inside the scope, as in `scope.run(async { ... })`";
    /// The column has plaintext, and its field does not accept that.
    NotAdopted: "dbcrypt_error_column_has_plaintext",
        "the column has plaintext rows, which a lookup would miss; run `dbcrypt encrypt`, with #[encrypted(accept_plaintext)] meanwhile";
    /// A loaded model got a new owner, and its bound value has changed since.
    ChangedSinceLoaded: "dbcrypt_error_value_changed_since_loaded",
        "a bound value has changed since this model was loaded; load the row again, and then set its owner";
    /// The row's owner was erased.
    Erased: "dbcrypt_error_owner_erased", "the owner was erased, so no erasable value can be written for it";
    /// The erasure store has lost the owner's secret.
    SecretMissing: "dbcrypt_error_owner_secret_missing",
        "the erasure store has lost the secret of this owner; see `dbcrypt reconcile`";
    /// The field is erasable, and the program was started without an erasure store.
    NoErasureStore: "dbcrypt_error_no_erasure_store", "the field is erasable; set DBCRYPT_ERASURE_URL";
    /// The erasure store has failed, or has not answered in time.
    ErasureStoreUnreachable: "dbcrypt_error_erasure_store_unreachable",
        "the erasure store cannot be reached; the log says why";
    /// The erasure store is empty, is another one, or was restored from a backup.
    ErasureStoreOutdated: "dbcrypt_error_erasure_store_outdated",
        "the erasure store is not as this database last saw it; if it was restored from a backup, run `dbcrypt reconcile`";
    /// On a checked connection: something other than ciphertext would be stored.
    NotCiphertext: "dbcrypt_error_would_store_plaintext",
        "this would store something other than its ciphertext; set the field of an ActiveModel, or pass `column.save_as(Expr::val(value))`";
    /// On a checked connection: an insert leaves out a column that has a default.
    PlaintextDefault: "dbcrypt_error_default_is_plaintext",
        "this would store its default as plaintext; set the field, or drop the default";
    /// On a checked connection: the column is compared with a value that is not its ciphertext.
    ComparedWithPlaintext: "dbcrypt_error_compared_with_plaintext",
        "no plaintext equals its ciphertext; mark the field `searchable`, and write `column.eq(value)` or `column.is_in(values)`";
    /// On a checked connection: the column is compared with another column, or with a subquery.
    Joined: "dbcrypt_error_compared_with_a_column",
        "its ciphertext cannot be matched with other rows; join on a plain column, or read the values and write `column.is_in(values)`";
    /// On a checked connection: the column stands in `GROUP BY`, `DISTINCT` or `UNION`.
    Grouped: "dbcrypt_error_grouped_by_ciphertext",
        "equal values need not be stored alike; include the primary key, or read the rows and group them in Rust";
    /// On a checked connection: its ciphertext would go into a column with another label, or a plain one.
    Copied: "dbcrypt_error_ciphertext_copied",
        "its ciphertext would not decrypt in another column; read the rows, and write them through the other entity";
    /// On a checked connection: the database has the column as encrypted, and this program does not.
    Undeclared: "dbcrypt_error_field_not_marked",
        "this program has no field for it that is marked #[encrypted]; add the attribute";
    /// On a checked connection: the statement cannot be parsed, and names an encrypted column.
    Unparsed: "dbcrypt_error_statement_not_understood",
        "this statement names it, and cannot be checked; if it is right as it is, send it through `db.plain()`";
    /// On a checked connection: the statement is over 16 MiB, or nests too deeply.
    TooComplex: "dbcrypt_error_statement_too_complex",
        "the statement is too long or too deep to check; split it, or send it through `db.plain()`";
}

impl StatementError {
    /// Recovers the typed error from a failed statement.
    pub fn from_db_err(error: &DbErr) -> Option<Self> {
        if let DbErr::Query(RuntimeErr::Internal(text)) = error {
            return Self::named(text.split(':').next()?);
        }
        // Many messages quote a value, and so anything. Each cause is looked for only where it is put.
        let reported = Reported::of(error)?;
        let is_reported = |cause: &Self| match cause {
            Self::Guarded => {
                reported.is_raised() && reported.message.starts_with("dbcrypt guard: ")
            }
            _ if reported.is_about_a_name() => reported.message.contains(cause.name()),
            Self::ColumnType if reported.is_bad_json_token(cause.name()) => true,
            // MySQL quotes only the start of an expression.
            _ => {
                let start: String =
                    cause.literal().chars().skip(1).take(cause.name().len() + 32).collect();
                reported.is_an_assertions_kind() && reported.message.contains(&start)
            }
        };
        Self::ALL.iter().copied().find(is_reported)
    }

    #[doc(hidden)]
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|known| known.name() == name)
    }

    #[cfg(feature = "mock")]
    pub(crate) fn named_in(text: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|known| text.contains(known.name()))
    }

    /// The name and the remedy, as a string constant that every database reads alike.
    pub(crate) fn literal(self) -> String {
        format!("'{}: {}'", self.name(), self.remedy().replace('\'', ""))
    }
}

impl fmt::Display for StatementError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.remedy())
    }
}

impl fmt::Debug for StatementError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {self}", self.name())
    }
}

impl std::error::Error for StatementError {}
