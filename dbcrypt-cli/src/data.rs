//! The commands that work on a database's encrypted columns.

use std::time::Duration;

use dbcrypt::__private::{Count, keyring_from_env};
use dbcrypt::erasure;
use dbcrypt::migration::{
    self, BindValues, DecryptColumns, EncryptColumns, Error, ForgetKey, GuardColumns, IndexColumns,
    Preview, PurgeAction, PurgeUnreadable, RebindValues, RecoverValues, RegisterColumn,
    RelabelColumn, Report, RetireKey, RotateKeys, Status, Verify,
};
use dbcrypt::{Checksum, ColumnName, Key, KeyError, Keyring, RootKey};

use crate::arguments::{
    Bind, Decrypt, Encrypt, Erase, Forget, Global, Guard, Index, Pace, Paced, Purge, Rebind,
    Relabel, Retiring, Rotate,
};
use crate::failure::Code;
use crate::{Failure, connect, display, formats, progress, terminal};

/// What the audit trail has in place of a migration's name.
const NAME: &str = "command line";

/// Applies a builder method if a flag is set.
pub fn when<T>(is_set: bool, builder: T, method: impl FnOnce(T) -> T) -> T {
    if is_set { method(builder) } else { builder }
}

/// The keys of `DBCRYPT_KEYS`, or `None` if the root key is set in their place.
struct Keys(Option<Keyring>);

impl Keys {
    fn from_env() -> Result<Self, KeyError> {
        keyring_from_env().map(Self)
    }

    /// The key that values will be under, for a prompt. Beside a root key, the database chooses it.
    fn write_key(&self) -> String {
        match self.0.as_ref().filter(|_| !RootKey::is_configured()) {
            Some(keyring) => format!("key {}", keyring.first().checksum()),
            None => "the current key".into(),
        }
    }

    fn give<T>(self, operation: T, method: impl FnMut(T, Keyring) -> T) -> T {
        self.0.into_iter().fold(operation, method)
    }
}

fn names(columns: &[ColumnName]) -> impl Iterator<Item = String> {
    columns.iter().map(ToString::to_string)
}

/// Runs an operation or a preview, with progress and Ctrl-C. It is dropped
/// before the report is shown, which clears the bar.
macro_rules! watch {
    ($operation:expr $(, $db:expr)?) => {{
        let operation = $operation.on_progress(progress::observer()).stop_when(terminal::stop_flag()?);
        operation.run($($db)?).await
    }};
}
pub(crate) use watch;

macro_rules! paced {
    ($operation:expr, $pace:expr) => {{
        let operation =
            $pace.batch_size.into_iter().fold($operation, |own, rows| own.batch_size(rows));
        let operation =
            $pace.rate_limit.into_iter().fold(operation, |own, rows| own.rate_limit(rows));
        $pace.jobs.into_iter().fold(operation, |own, jobs| own.jobs(jobs))
    }};
}

pub fn conclude(global: &Global, outcome: Result<Report, Error>) -> Result<(), Failure> {
    match outcome {
        Ok(report) if report.postponed => {
            let why =
                "rotate: no key was retired, because an idle transaction still sees the old values";
            terminal::show_failed(
                global,
                &report,
                Report::to_string,
                Failure::of(Code::Postponed, why),
            )
        }
        Ok(report) => terminal::show(global, &report, Report::to_string),
        Err(ref error @ Error::Incomplete(ref report)) => {
            let failure = Failure::of(Code::Incomplete, display::shortfall(report));
            let failure = failure.with_obstacles(error.obstacles());
            terminal::show_failed(global, &**report, Report::to_string, failure)
        }
        Err(error) => match error.report().cloned() {
            Some(report) => {
                let as_text = |report: &Report| {
                    format!("Changed before the stop: {}.", Count(report.changed(), "value"))
                };
                terminal::show_failed(global, &report, as_text, error.into())
            }
            None => Err(error.into()),
        },
    }
}

pub async fn status(
    global: &Global,
    check: bool,
    max_key_age: Option<Duration>,
) -> Result<(), Failure> {
    let db = connect::open(global, None).await?;
    let status = max_key_age
        .into_iter()
        .fold(Status::new().catalog_only(), Status::max_key_age)
        .run(&db)
        .await?;
    if check && !status.attention.is_empty() {
        let failure = Failure::of(Code::NeedsAttention, status.attention.join("; "));
        return terminal::show_failed(global, &status, display::status, failure);
    }
    terminal::show(global, &status, display::status)
}

pub async fn verify(global: &Global, pace: &Pace) -> Result<(), Failure> {
    let db = connect::open(global, pace.jobs).await?;
    conclude(global, watch!(paced!(Verify::new().catalog_only(), pace), &db))
}

pub async fn audit(global: &Global, limit: u32) -> Result<(), Failure> {
    let db = connect::open(global, None).await?;
    terminal::show(global, &migration::audit(&db, limit).await?, |entries| display::audit(entries))
}

/// Runs a command that rewrites data. On a terminal, its dry run is the prompt.
macro_rules! rewrite {
    ($operation:expr, $global:expr, $arguments:expr, $question:expr) => {{
        let (global, dry_run) = ($global, $arguments.dry_run);
        if !dry_run {
            terminal::require_consent_possible(global)?;
        }
        let db = connect::open(global, $arguments.pace.jobs).await?;
        let operation = paced!($operation.catalog_only(), $arguments.pace);
        let operation =
            global.allow.iter().fold(operation, |operation, name| operation.allow(name));
        if dry_run || global.yes {
            return conclude(global, watch!(when(dry_run, operation, |own| own.dry_run()), &db));
        }
        let preview = operation.on_progress(progress::observer()).preview(&db).await?;
        if preview.report().not_due {
            return conclude(global, Ok(preview.report().clone()));
        }
        confirm_and_run(global, preview, &$question).await
    }};
}

/// Shows a preview, asks, and runs just what it showed.
pub async fn confirm_and_run(
    global: &Global,
    preview: Preview<'_>,
    question: &str,
) -> Result<(), Failure> {
    // Dropping the preview's observer clears its bar.
    let preview = preview.on_progress(|_| ());
    terminal::tell(preview.report());
    terminal::confirm(global, &format!("{}\n{question}", display::stakes(preview.report())))?;
    conclude(global, watch!(preview))
}

fn keys_from_flags(old: &str, new: &str) -> Result<Keyring, Failure> {
    let old: Keyring =
        old.parse().map_err(|error| Failure::usage(format!("--old-key: {error}")))?;
    let new: Key = new.parse().map_err(|error| Failure::usage(format!("--new-key: {error}")))?;
    let keyring = old.with_first(new).map_err(Failure::usage)?;
    if keyring.checksums().len() == old.checksums().len() {
        return Err(Failure::usage(
            "--old-key and --new-key are the same key; make a new one with `dbcrypt keygen`",
        ));
    }
    Ok(keyring)
}

pub async fn rotate(global: &Global, arguments: &Rotate) -> Result<(), Failure> {
    let keys = match (&arguments.old_key, &arguments.new_key) {
        (Some(old), Some(new)) => Keys(Some(keys_from_flags(old, new)?)),
        _ if arguments.generate && !RootKey::is_configured() => return Err(RootKey::unset().into()),
        _ => Keys::from_env()?,
    };
    let question = format!(
        "Re-encrypt every value under {} and retire the other keys?",
        if arguments.generate { "a new key".into() } else { keys.write_key() }
    );
    let rotate = keys.give(RotateKeys::new(NAME), RotateKeys::keys);
    let rotate = names(&arguments.retiring.ignored).fold(rotate, RotateKeys::ignore);
    let rotate = when(arguments.generate, rotate, RotateKeys::generate);
    let rotate = arguments.if_older_than.into_iter().fold(rotate, RotateKeys::if_older_than);
    let replacing = arguments
        .replacing
        .as_deref()
        .map(str::parse::<Checksum>)
        .transpose()
        .map_err(Failure::usage)?;
    let rotate = replacing.into_iter().fold(rotate, RotateKeys::replacing);
    let rotate = arguments.retiring.keep_for.into_iter().fold(rotate, RotateKeys::keep_for);
    let rotate = when(arguments.repair, rotate, RotateKeys::repair);
    let rotate = when(arguments.old_key.is_some(), rotate, RotateKeys::with_named_old_keys);
    rewrite!(when(arguments.atomic, rotate, RotateKeys::atomic), global, arguments, question)
}

pub async fn retire(global: &Global, checksum: &str, retiring: &Retiring) -> Result<(), Failure> {
    let retire = names(&retiring.ignored)
        .fold(RetireKey::new(checksum.parse().map_err(Failure::usage)?), RetireKey::ignore);
    let retire = retiring.keep_for.into_iter().fold(retire, RetireKey::keep_for);
    let db = connect::open(global, None).await?;
    conclude(global, watch!(global.allow.iter().fold(retire.catalog_only(), RetireKey::allow), &db))
}

pub async fn recover(global: &Global, arguments: &Paced) -> Result<(), Failure> {
    let keys = Keys::from_env()?;
    let question = format!("Re-encrypt these values under {}?", keys.write_key());
    rewrite!(keys.give(RecoverValues::new(NAME), RecoverValues::keys), global, arguments, question)
}

/// It asks on a terminal. Elsewhere it goes ahead only with a proof, or with `--yes`.
pub async fn forget(global: &Global, arguments: &Forget) -> Result<(), Failure> {
    let forget = ForgetKey::new(arguments.checksum.parse().map_err(Failure::usage)?).catalog_only();
    let forget = names(&arguments.ignored).fold(forget, ForgetKey::ignore);
    let forget = global.allow.iter().fold(forget, ForgetKey::allow);
    let db = connect::open(global, None).await?;
    if arguments.dry_run || global.yes {
        return conclude(global, watch!(when(arguments.dry_run, forget, ForgetKey::dry_run), &db));
    }
    let preview = forget.on_progress(progress::observer()).preview(&db).await?;
    let is_proven = preview.report().obstacles.iter().all(|obstacle| obstacle.code != "unproven");
    if is_proven && terminal::require_consent_possible(global).is_err() {
        return conclude(global, watch!(preview));
    }
    confirm_and_run(global, preview, "Destroy this key for good?").await
}

pub async fn register(global: &Global, column: &ColumnName, label: &str) -> Result<(), Failure> {
    let db = connect::open(global, None).await?;
    let register = RegisterColumn::new(NAME, column.to_string(), label).catalog_only();
    conclude(global, global.allow.iter().fold(register, RegisterColumn::allow).run(&db).await)
}

pub async fn encrypt(global: &Global, arguments: &Encrypt) -> Result<(), Failure> {
    let encrypt = formats::apply(EncryptColumns::new(NAME), &arguments.import)?;
    let keys = Keys::from_env()?;
    let question = format!(
        "Encrypt {} under {}{}?",
        names(&arguments.columns).collect::<Vec<_>>().join(", "),
        keys.write_key(),
        if arguments.lowercase { ", losing the original spelling" } else { "" }
    );
    let encrypt = names(&arguments.columns)
        .fold(keys.give(encrypt, EncryptColumns::keys), EncryptColumns::column);
    let encrypt = arguments.label.iter().fold(encrypt, EncryptColumns::label);
    let encrypt = arguments.pad.into_iter().fold(encrypt, EncryptColumns::pad);
    let encrypt = arguments.bound_to.iter().fold(encrypt, EncryptColumns::bound_to);
    let encrypt = arguments.erasable.iter().fold(encrypt, EncryptColumns::erasable);
    let encrypt = when(arguments.searchable, encrypt, EncryptColumns::searchable);
    let encrypt = when(arguments.lowercase, encrypt, EncryptColumns::lowercase);
    let encrypt = when(arguments.alter, encrypt, EncryptColumns::alter_columns);
    rewrite!(encrypt, global, arguments, question)
}

pub async fn bind(global: &Global, arguments: &Bind) -> Result<(), Failure> {
    let bind = names(&arguments.columns)
        .fold(Keys::from_env()?.give(BindValues::new(NAME), BindValues::keys), BindValues::column);
    rewrite!(bind, global, arguments, "Bind these values to the owners that their rows have now?")
}

pub async fn rebind(global: &Global, arguments: &Rebind) -> Result<(), Failure> {
    let column = arguments.column.to_string();
    let rebind = match arguments.from.as_ref().zip(arguments.to.as_ref()) {
        Some((from, to)) => RebindValues::new(NAME, column, from, to),
        None => RebindValues::all(NAME, column),
    };
    let rebind = Keys::from_env()?.give(rebind, RebindValues::keys);
    rewrite!(rebind, global, arguments, "Let the new owners of these rows read these values?")
}

pub async fn decrypt(global: &Global, arguments: &Decrypt) -> Result<(), Failure> {
    let keys = Keys::from_env()?;
    let what = Some(names(&arguments.columns).collect::<Vec<_>>().join(", "))
        .filter(|names| !names.is_empty());
    let question =
        format!("Store {} as plaintext?", what.as_deref().unwrap_or("EVERY encrypted column"));
    let decrypt = names(&arguments.columns)
        .fold(keys.give(DecryptColumns::new(NAME), DecryptColumns::keys), DecryptColumns::column);
    rewrite!(decrypt, global, arguments, question)
}

pub async fn relabel(global: &Global, arguments: &Relabel) -> Result<(), Failure> {
    let relabel = RelabelColumn::new(NAME, arguments.column.to_string(), &arguments.from);
    let relabel = Keys::from_env()?.give(relabel, RelabelColumn::keys);
    rewrite!(
        relabel,
        global,
        arguments,
        format!("Re-encrypt these values of {} under its own label?", arguments.column)
    )
}

pub async fn purge(global: &Global, arguments: &Purge) -> Result<(), Failure> {
    let mut purge =
        global.allow.iter().fold(PurgeUnreadable::new(NAME).catalog_only(), PurgeUnreadable::allow);
    purge = if arguments.all {
        purge.all()
    } else {
        Keys::from_env().map_err(|error| {
            Failure::of(Code::Keys, format!("{error}. Set the keys that remain, or a new one; to remove everything encrypted, pass --all"))
        })?.give(purge, PurgeUnreadable::keys)
    };
    purge = when(arguments.erased, purge, PurgeUnreadable::erased);
    for (columns, action) in
        [(&arguments.delete, PurgeAction::DeleteRow), (&arguments.null, PurgeAction::SetNull)]
    {
        purge = names(columns).fold(purge, |purge, column| purge.action(column, action));
    }
    let db = connect::open(global, None).await?;
    if arguments.dry_run {
        return conclude(global, purge.dry_run().run(&db).await);
    }
    let preview = purge.preview(&db).await?;
    if !preview.is_complete() {
        return conclude(global, Err(Error::Incomplete(preview.report().clone().into())));
    }
    confirm_and_run(global, preview, "Remove these for good?").await
}

pub async fn erase(global: &Global, arguments: &Erase) -> Result<(), Failure> {
    let Erase { kind, owner, dry_run } = arguments;
    if !dry_run {
        terminal::require_consent_possible(global)?;
    }
    let erase = global
        .allow
        .iter()
        .fold(erasure::Erase::new(kind, owner).catalog_only(), erasure::Erase::allow);
    let db = connect::open(global, None).await?;
    if *dry_run || global.yes {
        return conclude(global, watch!(when(*dry_run, erase, erasure::Erase::dry_run), &db));
    }
    confirm_and_run(global, erase.preview(&db).await?, "Make these unreadable for good?").await
}

pub async fn reconcile(global: &Global, arguments: &Paced) -> Result<(), Failure> {
    let reconcile = Keys::from_env()?.give(erasure::Reconcile::new(), erasure::Reconcile::keys);
    rewrite!(reconcile, global, arguments, "Use the erasure store as it is now?")
}

pub async fn guard(global: &Global, arguments: &Guard) -> Result<(), Failure> {
    let db = connect::open(global, None).await?;
    let guard = names(&arguments.columns)
        .fold(GuardColumns::new(NAME).catalog_only(), GuardColumns::column);
    let guard = global.allow.iter().fold(guard, GuardColumns::allow);
    let guard = when(
        arguments.dry_run,
        when(arguments.remove, guard, GuardColumns::remove),
        GuardColumns::dry_run,
    );
    conclude(global, guard.run(&db).await)
}

pub async fn index(global: &Global, arguments: &Index) -> Result<(), Failure> {
    let db = connect::open(global, None).await?;
    let index = names(&arguments.columns)
        .fold(IndexColumns::new(NAME).catalog_only(), IndexColumns::column);
    let index = when(
        arguments.remove,
        global.allow.iter().fold(index, IndexColumns::allow),
        IndexColumns::remove,
    );
    conclude(global, when(arguments.dry_run, index, IndexColumns::dry_run).run(&db).await)
}
