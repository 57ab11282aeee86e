//! The command line's grammar and help.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueEnum, value_parser};
use dbcrypt::ColumnName;

use crate::mask::Mask;
use crate::parsing;
use crate::show::Show;

const AFTER_HELP: &str = "\
Keys come from DBCRYPT_KEYS (comma-separated; the first writes), DBCRYPT_KEYS_FILE or
DBCRYPT_KEYS_COMMAND. Managed keys need only DBCRYPT_ROOT_KEY, or that name with _FILE, _COMMAND
or _URI. A variable that is not set is read from ./.env.
Exit status: 0 done; 1 failed, or the data is not in the state asked for; 2 bad usage.

Examples:
  dbcrypt keygen
  dbcrypt status --database-url postgres://app@localhost/app
  dbcrypt rotate --generate
  dbcrypt encrypt users.api_token";

/// Field encryption for SeaORM: rotate keys, and adopt, verify or remove encryption.
#[derive(Parser)]
#[command(name = "dbcrypt", version, after_help = AFTER_HELP, max_term_width = 100)]
pub struct Cli {
    #[command(flatten)]
    pub global: Global,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub struct Global {
    /// postgres://, mysql:// or sqlite: URL. It, or its password, may be ENC(...)
    #[arg(
        long,
        short = 'u',
        global = true,
        env = "DATABASE_URL",
        hide_env_values = true,
        value_name = "URL"
    )]
    pub database_url: Option<String>,
    /// PostgreSQL: the schema, or search path, that the application uses
    #[arg(long, short = 's', global = true, env = "DATABASE_SCHEMA", value_name = "SCHEMA", value_parser = parsing::name)]
    pub database_schema: Option<String>,
    /// Do not ask before rewriting or removing data; required without a terminal
    #[arg(long, short, global = true)]
    pub yes: bool,
    /// Accept the obstacle of this name, as a refusal gives it; audited
    #[arg(long, global = true, value_name = "NAME", value_parser = parsing::name)]
    pub allow: Vec<String>,
    /// Print the report, or the error, as JSON
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Print one new key, and its checksum on standard error
    Keygen,
    /// Count values by column and key, and list running instances
    #[command(
        after_help = "Examples:\n  dbcrypt status\n  dbcrypt status --check --max-key-age 90d --json"
    )]
    Status {
        /// Exit with 1 if anything needs attention, for monitoring
        #[arg(long)]
        check: bool,
        /// Count a write key that is older than this as needing attention
        #[arg(long, value_name = "DURATION", value_parser = parsing::duration)]
        max_key_age: Option<Duration>,
    },
    /// Decrypt every value
    Verify(Pace),
    /// Print rows with their values decrypted; audited
    #[command(
        after_help = "With --json it prints one object a line. Other users of this machine can see arguments.

Examples:
  dbcrypt show users --where id=7
  dbcrypt show users --where email=ada@example.com --columns id,phone
  dbcrypt show users --all --json"
    )]
    Show(Show),
    /// Show the history of operations
    Audit {
        /// How many of the latest entries to show
        #[arg(long, default_value_t = 100)]
        limit: u32,
    },
    /// Re-encrypt everything under the first key, verify, and retire the other keys
    #[command(after_help = "Examples:
  dbcrypt rotate --generate
  dbcrypt rotate --generate --if-older-than 90d --yes
  DBCRYPT_KEYS=\"$NEW,$OLD\" dbcrypt rotate --dry-run
  DBCRYPT_KEYS=\"$NEW,$OLD\" dbcrypt rotate --rate-limit 5000 --yes
  dbcrypt rotate --atomic --old-key \"$OLD\" --new-key \"$NEW\"")]
    Rotate(Rotate),
    /// Move the keys of DBCRYPT_KEYS into the database, wrapped by the root key
    #[command(
        after_help = "Examples:\n  dbcrypt manage\n  DBCRYPT_KEYS=$(dbcrypt export-keys --yes) dbcrypt manage --remove"
    )]
    Manage {
        /// Remove the stored keys instead; DBCRYPT_KEYS must have them all
        #[arg(long)]
        remove: bool,
        /// Print the plan and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Move the managed keys from DBCRYPT_ROOT_KEY to DBCRYPT_NEW_ROOT_KEY
    #[command(after_help = "Example:\n  DBCRYPT_NEW_ROOT_KEY_FILE=new-root.key dbcrypt rewrap")]
    Rewrap {
        /// Try both root keys and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Print the managed keys as DBCRYPT_KEYS takes them; audited, and needs --yes
    #[command(after_help = "Example:\n  dbcrypt export-keys --yes > escrow.keys")]
    ExportKeys,
    /// Retire a key that nothing uses
    #[command(after_help = "Example:\n  dbcrypt retire 630dcd2")]
    Retire {
        /// The key's checksum, as `status` shows it
        checksum: String,
        #[command(flatten)]
        retiring: Retiring,
    },
    /// Re-encrypt the values that are under a retired key which is still kept
    #[command(after_help = "Example:\n  dbcrypt recover --dry-run")]
    Recover(Paced),
    /// Destroy the database's copy of a retired key now
    #[command(after_help = "Example:\n  dbcrypt forget 630dcd2")]
    Forget(Forget),
    /// Record a column that no entity declares as encrypted, so that rotations cover it
    #[command(after_help = "Example:\n  dbcrypt register links_archive.token --label links.token")]
    Register {
        #[arg(value_name = "TABLE.COLUMN", value_parser = parsing::column)]
        column: ColumnName,
        /// The label of the column that its values came from
        #[arg(long)]
        label: String,
    },
    /// Re-encrypt a column's values from another label to its own, after a rename or a copy
    #[command(after_help = "Example:\n  dbcrypt relabel accounts.mail --from users.email")]
    Relabel(Relabel),
    /// Encrypt columns in place, from plaintext or from another tool's ciphertext
    #[command(
        after_help = "With --from, the other tool's secret comes from DBCRYPT_IMPORT_KEY. `rails` also needs
DBCRYPT_IMPORT_SALT. `cloudstack-v1` and `project-w` also need the plaintext of any one value in
DBCRYPT_IMPORT_KNOWN_PLAINTEXT.

Examples:
  dbcrypt encrypt users.api_token users.refresh_token
  dbcrypt encrypt users.email --searchable
  DBCRYPT_IMPORT_KEY=\"$LOCKBOX_MASTER_KEY\" dbcrypt encrypt users.ssn_ciphertext --from lockbox"
    )]
    Encrypt(Encrypt),
    /// Bind values to the owner of their row, and make them erasable or not, as their field is declared
    #[command(after_help = "Example:\n  dbcrypt bind cards.number")]
    Bind(Bind),
    /// Hand the values of rows that were moved on purpose to their new owner; audited
    #[command(after_help = "Example:\n  dbcrypt rebind cards.number --from 7 --to 9")]
    Rebind(Rebind),
    /// Turn columns back into plaintext
    #[command(after_help = "Examples:\n  dbcrypt decrypt users.api_token\n  dbcrypt decrypt")]
    Decrypt(Decrypt),
    /// Make one owner's erasable values unreadable for good, in the backups too; audited
    #[command(after_help = "The secrets are in the database of DBCRYPT_ERASURE_URL.

Examples:
  dbcrypt erase patient 42 --dry-run
  dbcrypt erase patient 42")]
    Erase(Erase),
    /// After the erasure store was restored: repeat the erasures, and list the owners whose secrets are lost
    #[command(
        after_help = "`--allow lost-secrets` lets those owners get new secrets. `--allow new-store` begins with a store
that has nothing of this database or deployment, as a staging copy has to.

Example:
  dbcrypt reconcile --dry-run"
    )]
    Reconcile(Paced),
    /// Remove the values that a lost key held, or those of erased owners
    #[command(after_help = "Examples:
  DBCRYPT_KEYS=\"$NEW\" dbcrypt purge --dry-run
  dbcrypt purge --erased
  dbcrypt purge --all --delete sessions.refresh_token")]
    Purge(Purge),
    /// Turn a copy of production into staging: replace every encrypted value with a made-up one
    #[command(
        after_help = "Set staging's root key or keys, and its DBCRYPT_ERASURE_URL. Production's are not needed.

Examples:
  dbcrypt mask --dry-run
  dbcrypt mask --value 'users.email=user{count}@example.com' --value 'users.settings={}'
  dbcrypt mask --database-name shop_copy --yes"
    )]
    Mask(Mask),
    /// Make the database refuse plaintext in encrypted columns
    #[command(after_help = "Examples:\n  dbcrypt guard\n  dbcrypt guard --remove users.api_token")]
    Guard(Guard),
    /// Create the database's indexes for the fields that have index(...), and drop those of fields that no longer have it
    #[command(after_help = "Examples:\n  dbcrypt index\n  dbcrypt index --remove patients.name")]
    Index(Index),
    /// Put the attributes back into generated entities, from the database's list of encrypted columns
    #[command(
        after_help = "Examples:\n  dbcrypt annotate src/entities\n  dbcrypt annotate --check src"
    )]
    Annotate {
        /// Where the entities are; its subdirectories count too
        #[arg(value_name = "DIR", value_parser = parsing::existing_path)]
        directory: PathBuf,
        /// Change nothing, and exit with 1 if anything is missing
        #[arg(long)]
        check: bool,
    },
    /// Seal standard input as ENC(...), under DBCRYPT_MASTER_KEY
    #[command(after_help = "Example:\n  dbcrypt keygen | dbcrypt seal")]
    Seal,
    /// Open the ENC(...) value on standard input
    Unseal,
    /// Move a file's ENC(...) values from DBCRYPT_MASTER_KEY to DBCRYPT_NEW_MASTER_KEY
    #[command(
        after_help = "Example:\n  DBCRYPT_MASTER_KEY_FILE=old.key DBCRYPT_NEW_MASTER_KEY_FILE=new.key dbcrypt reseal .env"
    )]
    Reseal {
        /// A .env, properties, TOML or YAML file
        #[arg(value_parser = parsing::existing_path)]
        file: PathBuf,
    },
    /// Send the master key, from DBCRYPT_MASTER_KEY or standard input, to a waiting server
    #[command(
        after_help = "Examples:\n  dbcrypt send-key /run/app/key.sock\n  dbcrypt send-key 127.0.0.1:7070"
    )]
    SendKey {
        /// A Unix socket's path, or a loopback port
        address: String,
    },
    /// Rotate signing keys on a schedule
    #[command(subcommand)]
    Schedule(Schedule),
    /// Print a completion script
    #[command(after_help = "Example:\n  dbcrypt completions bash > /etc/bash_completion.d/dbcrypt")]
    Completions { shell: clap_complete::Shell },
}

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
