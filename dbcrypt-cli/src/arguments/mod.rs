//! The commands, with their help and examples.

mod options;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use dbcrypt::ColumnName;

use crate::mask::Mask;
use crate::parsing;
use crate::show::Show;
pub use options::*;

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
