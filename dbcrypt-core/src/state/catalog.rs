//! `dbcrypt_columns`: every encrypted column that any program has declared.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::time::Duration;

use sea_orm::{DbErr, Value};

pub use super::pin::{Pin, PinnedForm};
use super::{Binding, Lock, Options};
use crate::cipher::envelope::{Form, Padding};
use crate::cipher::format::{Kind, Storage};
use crate::database::Db;
use crate::index::Index;
use crate::{Checksum, ColumnName};

pub(super) const WHERE_NAME: &str = "WHERE schema_name = ? AND table_name = ? AND column_name = ?";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: ColumnName,
    pub options: Options,
    /// `None` until a program with the field has started.
    pub stored_as: Option<StoredAs>,
    /// Whether values of the other kind remain, after `searchable` was switched.
    pub pending: bool,
    pub pin: Option<Pin>,
    /// Whether it is in a SQLite file that no program had attached when it started here.
    pub never_attached: bool,
    /// The other paddings that values may have, until a rotation.
    pub former_paddings: BTreeSet<Padding>,
}

impl Deref for Entry {
    type Target = Options;

    fn deref(&self) -> &Options {
        &self.options
    }
}

/// As much of a field's type as bulk operations need.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoredAs {
    Text,
    Binary,
    /// Text, though SQLite and MySQL keep the plaintext as 16 bytes.
    Uuid,
}

impl StoredAs {
    pub fn storage(self) -> Storage {
        if self == Self::Binary { Storage::Binary } else { Storage::Text }
    }

    fn as_str(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::Binary => "binary",
            Self::Uuid => "uuid",
        }
    }
}

impl Entry {
    pub fn new(name: ColumnName, options: Options) -> Self {
        Self {
            name,
            options,
            stored_as: None,
            pending: false,
            pin: None,
            never_attached: false,
            former_paddings: BTreeSet::new(),
        }
    }

    /// How a value with this owner is stored in the column. A searchable one has none.
    pub fn form<'a>(&self, owner: Option<&'a [u8]>) -> Form<'a> {
        Form {
            searchable: self.searchable,
            padding: self.padding,
            owner: owner.filter(|_| !self.searchable),
            index: self.index,
            inner: None,
        }
    }

    /// The kinds that need no rotation. A rotation never changes whether a value is bound or erasable.
    pub fn kinds(&self) -> impl Iterator<Item = Kind> {
        let is_current = |kind: &Kind| {
            (kind.is_searchable(), kind.is_padded()) == (self.searchable, self.padding.is_some())
                && kind.is_indexed() == self.index.is_some()
        };
        Kind::ALL.into_iter().filter(is_current)
    }

    /// Every padding that values may have.
    pub fn paddings(&self) -> impl Iterator<Item = Padding> {
        std::iter::once(self.padding).chain(self.former_paddings.iter().copied())
    }

    /// The keys that its pin makes writes use.
    pub fn pinned_keys(&self) -> impl Iterator<Item = Checksum> + use<> {
        self.pin.into_iter().flat_map(Pin::forms).map(|form| form.key)
    }

    /// The column `stored_as`: the type, and after it the options that the first release lacks. That
    /// release then takes the type for unknown, which is safe.
    fn details(&self) -> Option<String> {
        let mut options = Vec::from_iter(self.never_attached.then(|| "never attached".to_owned()));
        options.extend(self.padding.bytes().map(|bytes| format!("pad {bytes}")));
        options.extend(self.former_paddings.iter().map(|padding| format!("was {padding}")));
        options.extend(self.index.map(|index| format!("index {}", index.name())));
        if let Some(Binding { owner, accepts_unbound, erasable }) = &self.binding {
            options.extend(erasable.as_ref().map(|kind| format!("erasable {kind}")));
            options.extend(accepts_unbound.then(|| "accepts unbound".into()));
            options.push(format!("bound to {owner}"));
        }
        let own =
            self.stored_as.map(StoredAs::as_str).or((!options.is_empty()).then_some("unknown"))?;
        Some(options.iter().fold(own.into(), |text, option| format!("{text}, {option}")))
    }

    fn with_details(mut self, details: &str) -> Self {
        let (options, owner) = match details.split_once(", bound to ") {
            Some((options, owner)) => (options, Some(owner)),
            None => (details, None),
        };
        let has = |wanted: &str| options.split(", ").any(|option| option == wanted);
        let paddings = |word: &'static str| {
            options
                .split(", ")
                .filter_map(move |option| option.strip_prefix(word)?.parse().ok().map(Padding::of))
        };
        self.stored_as = [StoredAs::Text, StoredAs::Binary, StoredAs::Uuid]
            .into_iter()
            .find(|known| has(known.as_str()));
        self.never_attached = has("never attached");
        self.options.padding = paddings("pad ").next().unwrap_or_default();
        self.former_paddings = paddings("was ").collect();
        self.options.index =
            options.split(", ").find_map(|option| Index::named(option.strip_prefix("index ")?));
        let erasable = options.split(", ").find_map(|option| option.strip_prefix("erasable "));
        self.options.binding = owner.map(|owner| Binding {
            owner: owner.into(),
            accepts_unbound: has("accepts unbound"),
            erasable: erasable.map(Into::into),
        });
        // The first release's rotation pins a column as if nothing were padded.
        let forms = self.pin.map(Pin::forms).unwrap_or_default();
        if forms.iter().any(|form| !self.paddings().any(|own| own == form.padding)) {
            self.pin = Some(Pin::Blocked);
        }
        self
    }
}

/// The name that [`key`] was made from.
pub(super) fn name(schema: &str, table: &str, column: &str) -> ColumnName {
    ColumnName::new(Some(schema).filter(|schema| !schema.is_empty()), table, column)
}

pub(super) fn key(name: &ColumnName) -> Vec<Value> {
    [name.schema.as_deref().unwrap_or_default(), &name.table, &name.column].map(Into::into).into()
}

pub async fn load(db: Db<'_>) -> Result<Vec<Entry>, DbErr> {
    type Row = (String, String, String, String, i64, i64, Option<String>, i64, Option<String>);
    let query = "SELECT schema_name, table_name, column_name, label, searchable, accept_plaintext, stored_as, pending, pin
        FROM dbcrypt_columns ORDER BY 1, 2, 3";
    let entry = |(schema, table, column, label, searchable, accept, details, pending, pin): Row| {
        let (searchable, accept_plaintext) = (searchable != 0, accept != 0);
        let options = Options { label, searchable, accept_plaintext, ..Options::default() };
        let entry = Entry {
            pending: pending != 0,
            pin: pin.as_deref().map(Pin::parse),
            ..Entry::new(name(&schema, &table, &column), options)
        };
        entry.with_details(&details.unwrap_or_default())
    };
    Ok(db.query(query, vec![]).await?.into_iter().map(entry).collect())
}

/// Inserts or updates an entry. An update waits for the open writes that have read its pin.
///
/// It does not put back a pin that is moving, whose mark may have gone on since it was read.
pub async fn save(lock: &Lock, entry: &Entry) -> Result<(), DbErr> {
    save_but_for_pin(lock, entry).await?;
    match entry.pin {
        Some(Pin::Moving { .. }) => Ok(()),
        pin => set_pin(lock.db(), &entry.name, pin).await,
    }
}

/// For a caller that has not changed the pin. An operation can move that without the state lock.
pub async fn save_but_for_pin(lock: &Lock, entry: &Entry) -> Result<(), DbErr> {
    let db = lock.db();
    let mut values: Vec<Value> = vec![
        entry.label.as_str().into(),
        i64::from(entry.searchable).into(),
        i64::from(entry.accept_plaintext).into(),
        entry.details().into(),
        i64::from(entry.pending).into(),
    ];
    values.extend(key(&entry.name));
    let update = format!(
        "UPDATE dbcrypt_columns SET label = ?, searchable = ?, accept_plaintext = ?, stored_as = ?, pending = ? {WHERE_NAME}"
    );
    if db.execute(&update, values.clone()).await? == 0 {
        let insert =
            "INSERT INTO dbcrypt_columns (label, searchable, accept_plaintext, stored_as, pending,
            schema_name, table_name, column_name) VALUES (?, ?, ?, ?, ?, ?, ?, ?)";
        db.execute(insert, values).await?;
    }
    Ok(())
}

pub async fn set_pin(db: Db<'_>, name: &ColumnName, pin: Option<Pin>) -> Result<(), DbErr> {
    let values = [vec![pin.as_ref().map(Pin::to_string).into()], key(name)].concat();
    db.execute(&format!("UPDATE dbcrypt_columns SET pin = ? {WHERE_NAME}"), values).await.map(drop)
}

/// Reads a pin, and keeps the writes that follow it out until the transaction `db` ends. It waits
/// for the open ones no longer than `wait`, since new ones queue behind it.
pub async fn hold_pin(db: Db<'_>, name: &ColumnName, wait: Duration) -> Result<Option<Pin>, DbErr> {
    if let Some(statements) = db.marks().before_holding(wait) {
        db.run(&statements).await?;
    }
    let query =
        format!("SELECT pin FROM dbcrypt_columns {WHERE_NAME}{}", db.rewriting().row_lock(true));
    let pins: Vec<Option<String>> = db.fetch_as(db.fixed(&query, key(name)).within(wait)).await?;
    Ok(pins.into_iter().flatten().next().as_deref().map(Pin::parse))
}

pub async fn remove(lock: &Lock, name: &ColumnName) -> Result<(), DbErr> {
    lock.db()
        .execute(&format!("DELETE FROM dbcrypt_columns {WHERE_NAME}"), key(name))
        .await
        .map(drop)
}
