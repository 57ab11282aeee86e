//! Checks that look at the values themselves.

use std::sync::atomic::{AtomicU64, Ordering};

use dbcrypt_core::Keyring;
use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::cipher::format::{Header, Storage};
use dbcrypt_core::database::{Affinity, Cell, CellType, Class, Db, Row, Widening};
use dbcrypt_core::state::samples;

use crate::Error;
use crate::plan::changes::Verdict;
use crate::plan::columns::EncryptedColumn;
use crate::plan::intent::{Encryption, Intent};
use crate::plan::{PlannedTable, Subject, changes, foreign};
use crate::report::{Concern, Obstacle, Unfit};
use crate::run::Run;
use crate::walk::Pass;

const SAMPLE_ROWS: u32 = 200;
/// Enough of a value for any format's marks.
const SAMPLE_BYTES: usize = 8192;

pub(super) async fn survive_utf8(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let mut concerns = Vec::new();
    for (planned, own) in subject.columns().filter(|_| subject.effects.adopts) {
        if let Some(is_lost) = run.db.values().is_lost_in_utf8(&own.column)
            && run.db.any(&planned.table.source, &is_lost).await?
        {
            concerns.push(Obstacle::LostInUtf8 { column: own.name.clone() }.refuse());
        }
    }
    Ok(concerns)
}

pub(super) async fn survive_affinity(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let (db, mut concerns) = (run.db, Vec::new());
    for (planned, own) in subject.columns() {
        let Class::Any(affinity @ (Affinity::Numeric | Affinity::Real)) = own.column.class else {
            continue;
        };
        let (column, declared) = (own.name.clone(), own.column.declared.clone());
        match changes::task(db, subject, &planned.table, own) {
            _ if subject.effects.adopts => {
                concerns.push(Obstacle::NumericColumn { column, declared }.warn())
            }
            Some(task) if subject.effects.reveals => {
                let altered = AtomicU64::new(0);
                let count = |_: Row<'_>, verdicts: &[Verdict]| {
                    let is_altered = matches!(verdicts, [Verdict::Set(Cell::Text(text))] if affinity.alters(text));
                    altered.fetch_add(is_altered.into(), Ordering::Relaxed);
                };
                Pass::reading(&planned.table, [&task]).observed(&[], &count).tally(run, db).await?;
                if let values @ 1.. = altered.into_inner() {
                    let as_text = Widening {
                        column: &own.column,
                        storage: Storage::Text,
                        needed: 0,
                        room: 0,
                    };
                    let statements = db.altering().widen(db, &planned.table, &[as_text]).await?;
                    concerns
                        .push(Obstacle::Affinity { column, declared, values, statements }.refuse());
                }
            }
            _ => {}
        }
    }
    Ok(concerns)
}

/// Values that are encrypted already must be ours, and have the column's label.
pub(super) async fn are_plaintext_or_ours(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let (db, mut concerns) = (run.db, Vec::new());
    for (planned, own) in subject.columns() {
        let mut may_be_ours = own.column.holds_values();
        if let (Intent::Encrypt(Encryption { import: None, .. }), Some(keyring)) =
            (&subject.intent, &subject.keyring)
        {
            // Our own values start with a marker too, so one scan shows whether a column is all
            // plaintext.
            let has_marks = db.any(&planned.table.with_children, &is_marked(db, own)).await?;
            concerns.extend(foreign_values(db, planned, own, keyring, has_marks).await?);
            may_be_ours &= has_marks;
        }
        if may_be_ours {
            concerns.extend(wrong_label(db, subject, planned, own).await?);
        }
    }
    Ok(concerns)
}

/// SQL for "starts as the values of a format with marks do".
fn is_marked(db: Db<'_>, own: &EncryptedColumn) -> String {
    foreign::MARKS.map(|mark| db.values().starts_with(&own.column, mark)).join(" OR ")
}

async fn foreign_values(
    db: Db<'_>,
    planned: &PlannedTable,
    own: &EncryptedColumn,
    keyring: &Keyring,
    has_marks: bool,
) -> Result<Option<Concern>, Error> {
    let stale = own.is_stale_sql(db, &keyring.checksums());
    let marked = if has_marks {
        sample(db, planned, own, &format!("{stale} AND ({})", is_marked(db, own))).await?
    } else {
        Vec::new()
    };
    let first = sample(db, planned, own, &stale).await?;
    let column = own.name.clone();
    Ok(match marked.iter().chain(&first).find_map(|value| foreign::marked_format(value)) {
        Some(format) => Some(Obstacle::LooksForeign { column, looks: format, format }.refuse()),
        None => unmarked(planned, own, &first),
    })
}

/// The start of some values that satisfy `condition`.
async fn sample(
    db: Db<'_>,
    planned: &PlannedTable,
    own: &EncryptedColumn,
    condition: &str,
) -> Result<Vec<Vec<u8>>, Error> {
    let start = db.values().slice(&own.column, 1, SAMPLE_BYTES);
    let query = format!(
        "SELECT {start} FROM {} WHERE {condition} LIMIT {SAMPLE_ROWS}",
        planned.table.source
    );
    let mut values = Vec::new();
    for row in db.fetch_unhurried(db.sql(query)).await? {
        values.extend(Cell::read(&row, 0, CellType::Bytes)?.into_bytes().filter(|value| {
            !value.is_empty() && Header::parse(value).is_none_or(|header| header.kind().is_none())
        }));
    }
    Ok(values)
}

/// Formats without marks are bare base64, as many tokens are. Ciphertext differs from those in
/// following the length of its plaintext, or in the columns that it comes with.
fn unmarked(planned: &PlannedTable, own: &EncryptedColumn, values: &[Vec<u8>]) -> Option<Concern> {
    let (name, column) = (&own.column.name, own.name.clone());
    let has = |name: &str| planned.table.column(name).is_some();
    let lengths: Vec<_> =
        values.iter().filter_map(|value| foreign::bare_ciphertext_length(value)).collect();
    let is_base64 = !lengths.is_empty() && lengths.len() * 2 >= values.len();
    let is_binary = values.iter().any(|value| str::from_utf8(value).is_err());
    let format = match () {
        () if name.ends_with("_ciphertext") && (is_base64 || is_binary) => "lockbox",
        () if has(&format!("{name}_key_id")) && !lengths.is_empty() => "coder",
        () if has("nonce") && is_binary => "project-w",
        () if is_base64 => {
            // Tokens are all of one round length, and one without `+`, `/` or `=` may be any word.
            let is_spelled = values.iter().flatten().any(|byte| b"+/=".contains(byte));
            let is_uneven = lengths.iter().any(|length| *length != lengths[0])
                || values.len() < 3 && lengths[0] % 8 != 0;
            let format = "with lockbox, spotter, cloudstack-v1 or cloudstack-v2";
            return is_spelled.then(|| {
                Obstacle::LooksForeign { column, looks: "base64", format }.refuse_if(is_uneven)
            });
        }
        () => return None,
    };
    Some(Obstacle::LooksForeign { column, looks: format, format }.refuse())
}

/// Values that are encrypted already must open under the label that the column is about to get.
async fn wrong_label(
    db: Db<'_>,
    subject: &Subject<'_>,
    planned: &PlannedTable,
    own: &EncryptedColumn,
) -> Result<Option<Concern>, Error> {
    let label = match subject.intent {
        Intent::Encrypt(_) => &own.entry.label,
        Intent::Register { label } => label,
        _ => return Ok(None),
    };
    let values = samples::sample(db, &planned.table, &own.column, None).await?;
    let open = |keyring: &Keyring, label: &str| {
        let cipher = ColumnCipher::new(keyring, label);
        values.iter().map(|value| cipher.open(value)).reduce(Result::or)
    };
    let tried = subject.with_kept_keys.as_ref().and_then(|keyring| open(keyring, label));
    let other = || values.iter().find_map(|value| Some(subject.labels.open(value)?.0.to_owned()));
    let column = own.name.clone();
    let unfit =
        |why| Some(Obstacle::Unfit { verb: "register", column: own.name.clone(), why }.refuse());
    Ok(match (&subject.intent, tried) {
        (_, Some(Ok(_))) | (Intent::Encrypt(_), None) => None,
        (Intent::Encrypt(_), Some(Err(_))) => {
            other().map(|label| Obstacle::OtherLabel { column, label }.refuse())
        }
        (_, Some(Err(error))) => {
            unfit(other().map_or(Unfit::WrongLabel(error.cause), Unfit::ValuesLabel))
        }
        (_, None) if own.entry.label != label => unfit(Unfit::UnprovenLabel),
        (_, None) => Some(Obstacle::LabelNotTried { column }.warn()),
    })
}
