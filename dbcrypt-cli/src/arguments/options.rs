//! The options of each command.

use std::time::Duration;

use clap::{Args, Subcommand, ValueEnum, value_parser};
use dbcrypt::ColumnName;

use crate::parsing;

#[derive(Args)]
pub struct Pace {
    /// The most rows in one batch [default: 5000]
    #[arg(long, value_name = "ROWS", value_parser = value_parser!(u32).range(1..))]
    pub batch_size: Option<u32>,
    /// The most rows rewritten per second; reading goes up to ten times as fast
    #[arg(long, value_name = "ROWS", value_parser = value_parser!(u32).range(1..))]
    pub rate_limit: Option<u32>,
    /// How many connections work at once [default: 2]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=256))]
    pub jobs: Option<u32>,
}

#[derive(Args)]
pub struct Retiring {
    /// Give up the old key's values in this unrecorded column (or TABLE.*, SCHEMA.*.*); audited
    #[arg(long = "ignore", value_name = "TABLE.COLUMN", value_parser = parsing::column)]
    pub ignored: Vec<ColumnName>,
    /// How long the database keeps a retired key, for `recover`; 0 keeps none [default: 30d]
    #[arg(long, value_name = "DURATION", value_parser = parsing::duration)]
    pub keep_for: Option<Duration>,
}

#[derive(Args)]
pub struct Forget {
    /// The key's checksum, as `status` shows it
    pub checksum: String,
    /// Give up the key's values in this unrecorded column (or TABLE.*, SCHEMA.*.*); audited
    #[arg(long = "ignore", value_name = "TABLE.COLUMN", value_parser = parsing::column)]
    pub ignored: Vec<ColumnName>,
    /// Say what would be lost and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct Paced {
    /// Print the plan and change nothing
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub pace: Pace,
}

#[derive(Args)]
pub struct Rotate {
    /// With managed keys: make a new key first, or finish the rotation that was begun
    #[arg(long, conflicts_with_all = ["old_key", "new_key", "replacing"])]
    pub generate: bool,
    /// Do nothing unless the write key is this old, has written too much, or a rotation is unfinished
    #[arg(long, value_name = "DURATION", requires = "generate", value_parser = parsing::duration)]
    pub if_older_than: Option<Duration>,
    /// One transaction, all or nothing; applications must be stopped
    #[arg(long)]
    pub atomic: bool,
    /// Print the plan and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// The key in use, instead of DBCRYPT_KEYS. Other users of this machine can see arguments
    #[arg(long, value_name = "KEY", requires = "new_key", allow_hyphen_values = true)]
    pub old_key: Option<String>,
    /// The key to rotate to
    #[arg(long, value_name = "KEY", requires = "old_key", allow_hyphen_values = true)]
    pub new_key: Option<String>,
    /// Refuse if the key with this checksum is still the first, or was never used here
    #[arg(long, value_name = "CHECKSUM")]
    pub replacing: Option<String>,
    /// Take the inner layer off values that were encrypted twice
    #[arg(long)]
    pub repair: bool,
    #[command(flatten)]
    pub retiring: Retiring,
    #[command(flatten)]
    pub pace: Pace,
}

#[derive(Args)]
pub struct Encrypt {
    #[arg(value_name = "TABLE.COLUMN", value_parser = parsing::column, required = true)]
    pub columns: Vec<ColumnName>,
    /// The label, if the field will set one
    #[arg(long)]
    pub label: Option<String>,
    /// For fields that will be #[encrypted(searchable)]
    #[arg(long)]
    pub searchable: bool,
    /// For fields that will be #[encrypted(searchable, lowercase)]; the spelling is lost
    #[arg(long)]
    pub lowercase: bool,
    /// For fields that will be #[encrypted(pad = BYTES)]
    #[arg(long, value_name = "BYTES")]
    pub pad: Option<u16>,
    /// For fields that will be #[encrypted(bound_to = "COLUMN")]
    #[arg(long, value_name = "COLUMN")]
    pub bound_to: Option<String>,
    /// For fields that will be #[encrypted(erasable = "KIND")]
    #[arg(long, value_name = "KIND", requires = "bound_to")]
    pub erasable: Option<String>,
    /// Run the ALTER statements that columns need, instead of printing them
    #[arg(long)]
    pub alter: bool,
    /// Print the plan and change nothing
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub pace: Pace,
    #[command(flatten)]
    pub import: Import,
}

#[derive(Args)]
#[command(next_help_heading = "Import")]
pub struct Import {
    /// The tool that encrypted the columns
    #[arg(long, value_name = "FORMAT")]
    pub from: Option<Format>,
    /// project-w: the column with each row's nonce [default: nonce]
    #[arg(long, value_name = "COLUMN", requires = "from")]
    pub nonce_column: Option<String>,
    /// lockbox: the field has `padding: true`
    #[arg(long, requires = "from")]
    pub lockbox_padding: bool,
    /// lockbox: the field's `type:`, if it is one of these
    #[arg(long, value_name = "TYPE", requires = "from")]
    pub lockbox_type: Option<LockboxType>,
    /// lockbox: the field's `associated_data:`
    #[arg(long, value_name = "TEXT", requires = "from")]
    pub lockbox_associated_data: Option<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    Coder,
    CoderPrefixed,
    Spotter,
    CloudstackV1,
    CloudstackV2,
    ProjectW,
    Lockbox,
    Rails,
    Fernet,
    DjangoFernetFields,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LockboxType {
    Integer,
    Float,
    Boolean,
}

#[derive(Args)]
pub struct Decrypt {
    /// The columns; all encrypted columns if none is named
    #[arg(value_name = "TABLE.COLUMN", value_parser = parsing::column)]
    pub columns: Vec<ColumnName>,
    /// Print the plan and change nothing
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub pace: Pace,
}

#[derive(Args)]
pub struct Bind {
    /// The columns; all bound columns if none is named
    #[arg(value_name = "TABLE.COLUMN", value_parser = parsing::column)]
    pub columns: Vec<ColumnName>,
    /// Print the plan and change nothing
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub pace: Pace,
}

#[derive(Args)]
pub struct Rebind {
    #[arg(value_name = "TABLE.COLUMN", value_parser = parsing::column)]
    pub column: ColumnName,
    /// The owner that the values are bound to
    #[arg(
        long,
        value_name = "OWNER",
        requires = "to",
        required_unless_present = "all",
        allow_negative_numbers = true
    )]
    pub from: Option<String>,
    /// The owner that their rows have now
    #[arg(long, value_name = "OWNER", requires = "from", allow_negative_numbers = true)]
    pub to: Option<String>,
    /// Every value that is in another owner's row, including any that someone has copied there
    #[arg(long, conflicts_with_all = ["from", "to"])]
    pub all: bool,
    /// Print the plan and change nothing
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub pace: Pace,
}

#[derive(Args)]
pub struct Relabel {
    #[arg(value_name = "TABLE.COLUMN", value_parser = parsing::column)]
    pub column: ColumnName,
    /// The label that the values have now: usually the TABLE.COLUMN they came from
    #[arg(long, value_name = "OLD_LABEL")]
    pub from: String,
    /// Print the plan and change nothing
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub pace: Pace,
}

#[derive(Args)]
pub struct Erase {
    /// The kind of owner, as in #[encrypted(erasable = "KIND")]
    #[arg(value_parser = parsing::name)]
    pub kind: String,
    /// The owner, as the owner column has it
    #[arg(allow_negative_numbers = true)]
    pub owner: String,
    /// Count the owner's values and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct Purge {
    /// Remove every encrypted value; needs no key
    #[arg(long)]
    pub all: bool,
    /// Remove the values of erased owners, and no others
    #[arg(long, conflicts_with = "all")]
    pub erased: bool,
    /// Delete the row, although this column could be set to NULL
    #[arg(long, value_name = "TABLE.COLUMN", value_parser = parsing::column)]
    pub delete: Vec<ColumnName>,
    /// Set this column to NULL, and fail if it cannot be
    #[arg(long, value_name = "TABLE.COLUMN", value_parser = parsing::column)]
    pub null: Vec<ColumnName>,
    /// Show what would go and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct Index {
    /// The columns; all encrypted columns if none is named
    #[arg(value_name = "TABLE.COLUMN", value_parser = parsing::column)]
    pub columns: Vec<ColumnName>,
    /// Drop the indexes
    #[arg(long)]
    pub remove: bool,
    /// Print the plan and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct Guard {
    /// The columns; all encrypted columns if none is named
    #[arg(value_name = "TABLE.COLUMN", value_parser = parsing::column)]
    pub columns: Vec<ColumnName>,
    /// Remove the guards
    #[arg(long)]
    pub remove: bool,
    /// Print the plan and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Subcommand)]
pub enum Schedule {
    /// Create and wipe keys as they fall due, now and every ten minutes
    #[command(
        after_help = "Example:\n  dbcrypt schedule run --feature app_token:1m --feature reconnect:24h --once"
    )]
    Run {
        /// A feature and how long its tokens live, such as app_token:5m
        #[arg(long = "feature", value_name = "NAME:TOKEN_LIFETIME", required = true, value_parser = parsing::feature)]
        features: Vec<dbcrypt::schedule::Feature>,
        /// How long a key signs
        #[arg(long, value_name = "DURATION", default_value = "30d", value_parser = parsing::duration)]
        key_duration: Duration,
        /// Run one pass and exit
        #[arg(long)]
        once: bool,
    },
    /// List the keys, without their secrets
    List,
}
