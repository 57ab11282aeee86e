//! What a checked connection needs to know: which columns are encrypted, and which values are ciphertext.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::session::{self, Session};
use super::{Field, registry};
use crate::ColumnName;
use crate::cipher::ColumnCipher;
use crate::cipher::format::Header;
use crate::database::{Table, TableName};
use crate::state::catalog::Entry;

/// An encrypted column.
#[derive(Clone)]
pub struct Protected {
    pub name: ColumnName,
    pub label: String,
    /// The columns of its table's primary key. It is empty if the program has no field for it.
    pub key: Vec<&'static str>,
    pub accepts_plaintext: bool,
    pub writes_plaintext: bool,
    field: Option<&'static Field>,
}

impl Protected {
    /// While a column is being adopted, a program without the attribute still writes plaintext.
    pub(crate) fn undeclared(entry: &Entry) -> Self {
        let (name, label, is_adopting) =
            (entry.name.clone(), entry.label.clone(), entry.accept_plaintext);
        Self {
            name,
            label,
            key: Vec::new(),
            accepts_plaintext: is_adopting,
            writes_plaintext: is_adopting,
            field: None,
        }
    }

    pub fn is_declared(&self) -> bool {
        self.field.is_some()
    }
}

pub(super) fn fingerprint(undeclared: &[Protected]) -> u64 {
    let mut hasher = DefaultHasher::new();
    undeclared
        .iter()
        .for_each(|own| (&own.name, &own.label, own.accepts_plaintext).hash(&mut hasher));
    hasher.finish()
}

/// A table's place, and its columns in order.
#[derive(Clone)]
pub struct Layout {
    pub schema: String,
    pub in_default_schema: bool,
    pub columns: Vec<LaidOut>,
}

#[derive(Clone)]
pub struct LaidOut {
    pub name: String,
    pub has_default: bool,
    pub is_generated: bool,
}

impl Layout {
    pub fn of(table: &Table) -> Self {
        let columns = table.columns.iter().map(|column| LaidOut {
            name: column.name.clone(),
            has_default: column.has_default,
            is_generated: column.generated,
        });
        let schema = table.name.schema.clone().unwrap_or_default();
        Self { schema, in_default_schema: table.in_default_schema, columns: columns.collect() }
    }
}

/// The keys and the catalog of the current scope.
#[derive(Clone, Copy)]
pub struct InForce<'a>(Option<&'a Session>);

pub fn with<R>(use_it: impl FnOnce(InForce<'_>) -> R) -> R {
    session::with(|session| use_it(InForce(session)))
}

impl InForce<'_> {
    /// It changes when [`columns`](Self::columns) does.
    pub fn fingerprint(self) -> u64 {
        self.0.map_or_else(|| fingerprint(&[]), |session| session.fingerprint)
    }

    pub fn columns(self) -> Vec<Protected> {
        let declared =
            registry::fields().chunk_by(|a, b| a.name() == b.name()).map(|same| Protected {
                name: same[0].name().clone(),
                label: same[0].label().into(),
                key: (same[0].spec.key)(),
                accepts_plaintext: same.iter().any(|field| field.accepts_plaintext()),
                writes_plaintext: same.iter().any(|field| field.spec.write_plaintext),
                field: Some(same[0]),
            });
        let databases = self.0.and_then(|session| session.databases.as_ref());
        declared
            .chain(databases.into_iter().flat_map(|known| known.undeclared.iter().cloned()))
            .collect()
    }

    /// A field's table, as it was last described.
    pub fn layout(self, table: &TableName) -> Option<Layout> {
        self.0?.databases.as_ref()?.layouts.get(table).cloned()
    }

    /// Whether `stored` has the form of a value under one of the keys.
    pub fn names_a_key(self, stored: &[u8]) -> bool {
        let header = Header::of_whole(stored);
        self.0
            .zip(header)
            .is_some_and(|(session, header)| session.keyring().find(header.checksum).is_some())
    }

    /// Whether `stored` is a value of this column.
    pub fn opens(self, column: &Protected, stored: &[u8]) -> bool {
        self.0.is_some_and(|session| match column.field {
            Some(field) => session.with_cipher(field, |cipher| cipher.open(stored).is_ok()),
            None => ColumnCipher::new(session.keyring(), &column.label).open(stored).is_ok(),
        })
    }
}
