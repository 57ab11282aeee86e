//! All that can stand in an operation's way, each with its remedy.
//!
//! A variant's name is its code and its fields are public, so neither may be renamed.

use dbcrypt_core::database::TableName;
use dbcrypt_core::escape::argument;
use dbcrypt_core::plural::Count;
use dbcrypt_core::{Checksum, ColumnName};
use serde::Serialize;
use serde_json::json;

use super::error::needs_alter;
use super::{AtOnce, ObstacleReport, Skip, Suggestion, Unfit, as_text};

/// What `--allow` calls a run that differs from its preview.
pub(crate) const MORE_THAN_SHOWN: &str = "more-than-shown";

/// What `--allow` calls leaving earlier kept keys as they are.
pub(super) const KEPT_KEYS: &str = "kept-keys";

/// What `--allow` calls taking a column's options as the catalog has them.
pub(crate) fn accepting_options(column: &ColumnName) -> String {
    format!("catalog:{column}")
}

fn listed(word: &str, facts: &[String]) -> String {
    facts.iter().map(|fact| format!("\n  {word}: {fact}")).collect()
}

/// An obstacle, and whether it refuses the operation or only warns.
pub(crate) struct Concern {
    pub obstacle: Obstacle,
    pub blocks: bool,
}

#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "code", content = "fields", rename_all = "snake_case")]
pub(crate) enum Obstacle {
    #[error(transparent)]
    #[serde(serialize_with = "as_key_fields")]
    Keys(dbcrypt_core::Error),
    #[error(
        "no key is configured in DBCRYPT_KEYS, so nothing can be told from what is lost. Set the keys that remain, or a new one; to remove everything encrypted, pass --all"
    )]
    NoKeyForPurge,
    #[error("key {key} is still the first key; put the new key before it")]
    StillFirst { key: Checksum },
    #[error("key {key} is the first key, which writes; put another before it")]
    RetiringFirst { key: Checksum },
    #[error("this database has no key {key}; `dbcrypt status` lists its keys")]
    NoSuchKey { key: Checksum },
    #[error(
        "--old-key and --new-key look swapped: the new key {new} {why} the old key {old}. Nothing was changed"
    )]
    Swapped { old: Checksum, new: Checksum, why: &'static str },
    #[error("key {key} is not kept; `dbcrypt status` lists those that are")]
    NotKept { key: Checksum },
    #[error(
        "`--keep-for 0` would still leave the database with earlier keys. Destroy each first: {}",
        keys.iter().map(|key| format!("`dbcrypt forget {key}`")).collect::<Vec<_>>().join(", ")
    )]
    StillKept { keys: Vec<Checksum> },
    #[error(
        "key {key} is not kept, because none of the configured keys writes to this database; keep a copy of it yourself"
    )]
    NoWrapper { key: Checksum },
    #[error(
        "there is no proof that the database can do without key {key}, so forgetting it may lose values for good"
    )]
    Unproven { key: Checksum },
    #[error(
        "this database's keys are not managed. Set DBCRYPT_KEYS and a root key, and run `dbcrypt manage` first"
    )]
    NotManaged,
    #[error(
        "this database stores key {key}, so it is not lost. Set the root key; if that is lost for good, run `dbcrypt manage --remove` first"
    )]
    StoredIsNotLost { key: Checksum },
    #[error(
        "a managed key stays stored until it is forgotten, so `--keep-for 0` cannot hold; run `dbcrypt forget` afterwards"
    )]
    StoredUntilForgotten,
    #[error("key {key} is staged, and is about to write; run `dbcrypt rotate --generate` first")]
    Staged { key: Checksum },
    #[error("{why}")]
    Unopened { key: Checksum, why: String },
    #[error(
        "DBCRYPT_KEYS lacks key {}, which would be destroyed with its values. Set it to what `dbcrypt export-keys` prints",
        Checksum::list(keys)
    )]
    OnlyStored { keys: Vec<Checksum> },
    #[error("the configured keys open no kept key")]
    NothingKept,
    #[error("instance {name} {objection}")]
    Instance { name: String, objection: String },
    #[error(
        "`{operation}` is running, by {actor}{}, and the two could harm each other. Wait for it to end",
        key.map(|key| format!(" with key {key}")).unwrap_or_default()
    )]
    Operation { operation: String, actor: String, key: Option<Checksum> },
    #[error(
        "`{operation}` is running, by {actor} with key {key}, so that key is not lost; add it to the keys, and wait for that run to end"
    )]
    KeyInUse { operation: String, actor: String, key: Checksum },
    #[error(
        "another operation has taken over, so this one stopped. Nothing is lost; `dbcrypt audit` shows which"
    )]
    LeaseLost,
    #[error(
        "this would do something else than its preview showed, so it stopped.{}{}\nRun it again, to see the new preview",
        listed("shown", shown),
        listed("now", now)
    )]
    NotAsShown { shown: Vec<String>, now: Vec<String> },
    #[error("{transaction} is still open, and may commit a value; end it, and run this again")]
    OpenWriter { transaction: String },
    #[error("this would be refused while {obstacle}")]
    Later { obstacle: Box<Obstacle> },

    #[error(
        "this server is a standby, which takes no writes and may lag; run this on its primary, {primary}"
    )]
    Standby { primary: String },
    #[error(
        "this server receives {table} from {origin}, which would keep its own values; run this there. If this server has taken over, {remedy}"
    )]
    Replica { table: TableName, name: String, origin: String, remedy: String },
    #[error(
        "the state tables are in schema {schema}, which this connection does not use, and a second set would hide running instances. Pass `--database-schema {name}`, or set DATABASE_SCHEMA",
        name = argument(schema)
    )]
    SecondSet { schema: String },
    #[error(
        "this database has tables and no state tables, so dbcrypt has never been used on it; check the URL. Nothing was created"
    )]
    NoState,
    #[error(
        "{table} is replicated in both directions, through {subscription}, so a rewritten row could overwrite the other side's update. Stop the writers on both sides and use --atomic"
    )]
    TwoWay { table: TableName, subscription: String },
    #[error(
        "{column} is unique, and on a cluster such as Galera another node could insert a duplicate while it changes. Stop its writers on every node, and for a rotation use --atomic"
    )]
    UniqueOnGalera { column: ColumnName },
    #[error(
        "{column} is unique, and changes in one transaction, because {why}. Writes to its table wait until that ends"
    )]
    WritesWait {
        column: ColumnName,
        #[serde(serialize_with = "as_text")]
        why: AtOnce,
    },
    #[error(
        "{column} is unique, and no index begins with it, so one is built for the rotation and dropped afterwards. If the database refuses that, the column changes in one transaction, and writes wait"
    )]
    TemporaryIndex { column: ColumnName },
    #[error(
        "on Galera the proof ends the transactions that other nodes have open on this database's tables; each gets a deadlock error, to be retried"
    )]
    AbortsOnGalera,
    #[error("the database file is locked; stop whatever has it open, or rotate online")]
    Locked,
    #[error("text reaches dbcrypt as {encoding} and not as UTF-8, which would garble it; {remedy}")]
    Encoding { encoding: String, remedy: &'static str },

    #[error(
        "the catalog gives {column} the options ({catalog}), and a key has confirmed ({confirmed}). Someone may have edited dbcrypt_columns; start the application, which records its own options again"
    )]
    CatalogEdited { column: ColumnName, confirmed: String, catalog: String },
    #[error("{column} has the label {label:?}{}, and no key has confirmed that. Starting the application confirms the labels of its fields", shared_with.as_ref().map(|other| format!(", which opens the values of {other} too")).unwrap_or_default())]
    UnconfirmedLabel { column: ColumnName, label: String, shared_with: Option<ColumnName> },
    #[error(
        "{column} has the options ({catalog}), which no key has confirmed, and its values {values}. Someone may have edited dbcrypt_columns; start the application, which records its own options again"
    )]
    WeakerThanValues { column: ColumnName, catalog: String, values: &'static str },
    #[error(
        "{column} has the option {option:?}, which this release of dbcrypt does not know; upgrade it"
    )]
    UnknownOption { column: ColumnName, option: String },

    #[error("there is no table {table} that this role can see{suggestion}")]
    NoTable { table: TableName, suggestion: Suggestion },
    #[error("there is no column {column}{suggestion}")]
    NoColumn { column: ColumnName, suggestion: Suggestion },
    #[error("{table} is {what}; name the table behind it")]
    NotATable { table: TableName, what: &'static str },
    #[error("{column} is not in the catalog of encrypted columns; `dbcrypt status` lists them")]
    NotCataloged { column: ColumnName },
    #[error("{column} is not encrypted")]
    NotEncrypted { column: ColumnName },
    #[error(
        "the catalog has no columns: is this the right database, and has the application started on it?"
    )]
    EmptyCatalog,
    #[error("skipped {column}: {why}")]
    Skipped {
        column: ColumnName,
        #[serde(serialize_with = "as_text")]
        why: Skip,
    },
    #[error("not every value of {name} can be seen: {why}")]
    OutOfSight { name: String, why: String },
    #[error(
        "rows of {column} belong to {what}, and would stay plaintext. Detach it from its parent"
    )]
    UnreachableChild { column: ColumnName, what: &'static str },
    #[error("table {table} has no primary key, so its rows cannot be addressed; add one")]
    NoPrimaryKey { table: TableName },
    #[error(
        "table {table} is not transactional, so a change could lose a concurrent write, and could not be rolled back; convert it: ALTER TABLE {quoted} ENGINE = InnoDB"
    )]
    NotTransactional { table: TableName, quoted: String },
    #[error("cannot {verb} {column}: {why}")]
    Unfit {
        verb: &'static str,
        column: ColumnName,
        #[serde(serialize_with = "as_text")]
        why: Unfit,
    },

    #[error("{kind} {name} {consequence} {column}{}", remedy.as_ref().map(|remedy| format!(". To clear it: {remedy}")).unwrap_or_default())]
    Dependent {
        kind: &'static str,
        name: String,
        consequence: &'static str,
        column: ColumnName,
        remedy: Option<String>,
    },
    #[error(
        "unique index {name} would stop working on {column}; make the column searchable (--searchable), or remove the index: {remedy}"
    )]
    UniqueIndex { name: String, column: ColumnName, remedy: String },
    #[error(
        "{kind} {name} on {table} is not bypassed, and may fire for each row that changes; what it does is not counted"
    )]
    Fires { kind: &'static str, name: String, table: TableName },
    #[error(
        "{table} may have triggers that this role cannot see, for want of the TRIGGER grant; any such trigger fires too"
    )]
    HiddenTriggers { table: TableName },

    #[error("{}", needs_alter(columns, statements))]
    NeedsAlter { columns: String, statements: Vec<String> },
    #[error(
        "{kind} {name} keeps the type of {column} from changing. Remove it, and make it again afterwards: {remedy}"
    )]
    BlocksAlter { kind: &'static str, name: String, column: ColumnName, remedy: String },
    #[error("{column} ({declared}) holds at most {bytes} bytes of plaintext")]
    Narrow { column: ColumnName, declared: String, bytes: u64 },

    #[error(
        "{column} has bytes that its character set does not define, and that would come back as `?`. Correct them, or make the column binary"
    )]
    LostInUtf8 { column: ColumnName },
    #[error("{column} is declared {declared}, so SQLite would turn {values} of its values into other numbers, as 007 into 7. Make it a text column first:\n{};", statements.join(";\n"))]
    Affinity { column: ColumnName, declared: String, values: u64, statements: Vec<String> },
    #[error(
        "{column} is declared {declared}, which makes SQLite store numerals as numbers; `decrypt` refuses values that this would change"
    )]
    NumericColumn { column: ColumnName, declared: String },
    #[error(
        "values of {column} look like ciphertext of another tool ({looks}), which a plain `encrypt` would only wrap. To import them, pass --from {format}"
    )]
    LooksForeign { column: ColumnName, looks: &'static str, format: &'static str },
    #[error(
        "{column} has values under the label {label:?}, so it was renamed or copied. Run `dbcrypt relabel {} --from {}`",
        argument(column),
        argument(label)
    )]
    OtherLabel { column: ColumnName, label: String },
    #[error(
        "the label was not tried on {column}: no key is configured, or no cell is one whole value"
    )]
    LabelNotTried { column: ColumnName },
    #[error(
        "{column} would hold one value twice, which its unique index {index} refuses: at {first} and at {second}. Change or delete one of these rows"
    )]
    Duplicate { column: ColumnName, index: String, first: String, second: String },

    #[error(
        "{column} is folded to lower case, and its original spelling is lost for good; its field must be #[encrypted(searchable, lowercase)]"
    )]
    SpellingLost { column: ColumnName },
    #[error(
        "{column} is not searchable, so folding it would only lose its spelling; deploy the field as #[encrypted(searchable)] first"
    )]
    FoldsUnsearchable { column: ColumnName },

    #[error(
        "{column} is bound to the column {owner:?}, which its table lacks; correct `bound_to`, and start the application"
    )]
    NoOwnerColumn { column: ColumnName, owner: String },
    #[error(
        "{column} is bound to {owner}, which its foreign key to {parent} can set to NULL or to a default. The value would then never read again; make that key CASCADE or RESTRICT"
    )]
    OwnerMayVanish { column: ColumnName, owner: String, parent: TableName },
    #[error(
        "no column is bound; start the application with #[encrypted(bound_to = \"...\", accept_unbound)] first"
    )]
    NothingBound,
    #[error("{why}")]
    ErasureStore { why: String },
    #[error("{why}. If this store is to be used all the same, every erasable value is lost")]
    NewErasureStore { why: String },
    #[error(
        "{kind} {owner} has no secret, so this is probably a typing error. {kinds}An erased owner can never be written again"
    )]
    NoSecret { kind: String, owner: String, kinds: String },
    #[error(
        "{column} has {} of this owner that no erasure reaches; run `dbcrypt bind` first, or `dbcrypt purge --erased` afterwards",
        Count(*values, "value")
    )]
    NotErasable { column: ColumnName, values: u64 },
    #[error("{columns} would be too narrow, so nothing was changed. Run this first:\n{};", statements.join(";\n"))]
    WouldOutgrow { columns: String, statements: Vec<String> },

    #[error("this format also needs the column {column}")]
    NoSibling { column: ColumnName },
    #[error(
        "this format cannot tell a wrong key from the right one. Give the plaintext of any one value, at least 4 bytes long, in DBCRYPT_IMPORT_KNOWN_PLAINTEXT (`known_plaintext` in a migration)"
    )]
    NoKnownPlaintext,
    #[error(
        "no value decrypts to the known plaintext, so the import key is not proven; nothing was changed"
    )]
    ImportKeyUnproven,
    #[error("a plain `encrypt` has wrapped {column}, and this format cannot tell which values. Run `dbcrypt decrypt {name}`, which leaves the other tool's ciphertext, and import again", name = argument(column))]
    AmbiguouslyWrapped { column: ColumnName },
    #[error(
        "{} of {column} would decrypt to something that is not text. If the field is padded or has a type, pass --lockbox-padding or --lockbox-type; if it holds bytes, make the column binary", Count(*values, "value")
    )]
    NotText { column: ColumnName, values: u64 },

    #[error("no value of {column} opens, although its key is configured. That looks like a rename, which `dbcrypt relabel {name} --from OLD_TABLE.OLD_COLUMN` heals, and a purge would remove them all", name = argument(column))]
    LooksRenamed { column: ColumnName },
    #[error(
        "{} of {column} will stay, because the label {label:?} still works. Run `dbcrypt relabel {} --from {}`", Count(*values, "value"),
        argument(column),
        argument(label)
    )]
    Mislabelled { column: ColumnName, label: String, values: u64 },
    #[error("{} of {column} will stay, because the key is kept. Run `dbcrypt recover`", Count(*values, "value"))]
    Recoverable { column: ColumnName, values: u64 },
    #[error("{foreign_key} blocks the purge; nothing was changed")]
    Blocking { foreign_key: String },
    #[error("{foreign_key} may remove or change further rows, which cannot be counted")]
    Uncounted { foreign_key: String },
    #[error(
        "a foreign key from a table that this role cannot see may remove further rows, which cannot be counted"
    )]
    HiddenForeignKeys,

    #[error("this database is called {name}, and another name was given; check the URL")]
    OtherDatabase { name: String },
    #[error(
        "{what}, so this may be production itself. Check the URL, and use staging's keys and erasure store"
    )]
    NotACopy { what: &'static str },
    #[error(
        "{place} holds ciphertext of the original, which is not masked and which staging cannot read. Remove it before you hand the copy over"
    )]
    NotMasked { place: String },

    #[error("the database rejects a change to {table} at {row}: {why}")]
    Rejected { table: TableName, row: String, why: String },
    #[error("{why}")]
    BadRequest { why: String },
    #[error(
        "{first} and {second} are one column, declared with different `label`, `pad` or `searchable`; delete the outdated row of dbcrypt_columns"
    )]
    DeclaredTwice { first: ColumnName, second: ColumnName },
    #[error("{what} changed meanwhile; run this again")]
    Overtaken { what: &'static str },
    #[error("the columns were altered, and still cannot hold ciphertext; no value was changed")]
    AlteredInVain,
    #[error("{why}")]
    ForeignKeysOff { why: String },
    #[error("{column} is not guarded: its triggers were made, and the database does not show them")]
    GuardUnseen { column: ColumnName },
    #[error(
        "another operation is retiring key {key}, so this one stopped. Nothing is lost; see `dbcrypt status`"
    )]
    KeyClosed { key: Checksum },
    #[error("key {key} came into use meanwhile, so it is not lost; nothing was changed")]
    NotLost { key: Checksum },
    #[error(
        "paging through {table} by its primary key does not reach each row once, so its values are not all checked. The key's type, collation or index is inconsistent; rebuild the index, or give the table another primary key"
    )]
    OutOfOrder { table: TableName },
    #[error(
        "a batch of {table} was rolled back, so nothing is lost: {what}. The likely cause is {cause}"
    )]
    NotAsWritten { table: TableName, what: String, cause: String },
}

impl Obstacle {
    pub fn refuse(self) -> Concern {
        self.refuse_if(true)
    }

    pub fn warn(self) -> Concern {
        self.refuse_if(false)
    }

    pub fn refuse_if(self, blocks: bool) -> Concern {
        Concern { obstacle: self, blocks }
    }

    pub fn report(&self, blocks: bool) -> ObstacleReport {
        ObstacleReport::of(self, self.name(), blocks)
    }

    /// What `--allow` calls it, if it may be accepted. One that is certain to lose a value may not.
    pub fn name(&self) -> Option<String> {
        match self {
            Self::Dependent { name, .. } | Self::UniqueIndex { name, .. } => Some(name.clone()),
            Self::StillKept { .. } => Some(KEPT_KEYS.into()),
            Self::OnlyStored { .. } => Some("lost-keys".into()),
            Self::SecondSet { schema: name }
            | Self::TwoWay { subscription: name, .. }
            | Self::Replica { name, .. } => Some(name.clone()),
            Self::OwnerMayVanish { column, .. } => Some(format!("owner:{column}")),
            Self::NewErasureStore { .. } => Some("new-store".into()),
            Self::NotACopy { .. } => Some("own-keys".into()),
            Self::NoSecret { .. } => Some("no-secret".into()),
            Self::NotErasable { .. } => Some("not-erasable".into()),
            Self::UniqueOnGalera { .. } => Some("galera".into()),
            Self::Operation { operation, .. } => Some(format!("stop-{operation}")),
            Self::CatalogEdited { column, .. }
            | Self::UnconfirmedLabel { column, .. }
            | Self::WeakerThanValues { column, .. } => Some(accepting_options(column)),
            Self::NotAsShown { .. } => Some(MORE_THAN_SHOWN.into()),
            Self::OpenWriter { .. } => Some("open-writers".into()),
            Self::ForeignKeysOff { .. } => Some("foreign-keys-off".into()),
            Self::HiddenTriggers { .. } => Some("hidden-triggers".into()),
            Self::LooksForeign { looks, .. } => Some((*looks).into()),
            Self::LooksRenamed { column } | Self::UnreachableChild { column, .. } => {
                Some(column.to_string())
            }
            _ => None,
        }
    }
}

/// The key and the column that an error of the start-up checks is about.
fn as_key_fields<S: serde::Serializer>(
    error: &dbcrypt_core::Error,
    to: S,
) -> Result<S::Ok, S::Error> {
    key_fields(error).serialize(to)
}

pub(super) fn key_fields(error: &dbcrypt_core::Error) -> serde_json::Value {
    use dbcrypt_core::Error::{MissingKey, NotTheManagedKey, Renamed, RetiredKey, WrongKey};
    match error {
        MissingKey { checksum, .. } => json!({ "problem": "missing", "key": checksum }),
        WrongKey { checksum, .. } => json!({ "problem": "wrong", "key": checksum }),
        RetiredKey { checksum, .. } => json!({ "problem": "retired", "key": checksum }),
        NotTheManagedKey { checksum, .. } => json!({ "problem": "not_managed", "key": checksum }),
        Renamed { column, label, .. } => {
            json!({ "problem": "renamed", "column": column, "label": label })
        }
        _ => json!({}),
    }
}

impl Concern {
    /// Whether checks that read values could not be trusted beside it.
    pub fn hides_values(&self) -> bool {
        use Obstacle::{Encoding, Keys, Locked, NoKeyForPurge, NoPrimaryKey, OutOfSight};
        self.blocks
            && matches!(
                self.obstacle,
                Keys(_)
                    | NoKeyForPurge
                    | Locked
                    | Encoding { .. }
                    | OutOfSight { .. }
                    | NoPrimaryKey { .. }
                    | Obstacle::NoOwnerColumn { .. }
                    | Obstacle::ErasureStore { .. }
            )
    }
}
