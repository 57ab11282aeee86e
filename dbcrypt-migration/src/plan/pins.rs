//! Where the pin of a unique column has to go, and whether it can go there in batches.

use dbcrypt_core::cipher::envelope::Form;
use dbcrypt_core::database::{Access, Db, OldValues};
use dbcrypt_core::state::catalog::{Pin, PinnedForm};
use dbcrypt_core::state::{counts, leases};

use super::columns::EncryptedColumn;
use super::intent::{Intent, Rotation, RotationMode};
use super::{PlannedTable, Subject};
use crate::Error;
use crate::report::{AtOnce, WAITING_WRITES};
use crate::run::Run;

/// A batch can read all of a table of this size in a few milliseconds.
const ROWS_WITHOUT_INDEX: u64 = 10_000;

/// How a unique column gets from one form to another in batches.
pub(crate) struct Course<'a> {
    pub from: PinnedForm,
    pub to: PinnedForm,
    pub values: OldValues<'a>,
}

impl Course<'_> {
    pub fn lacks_index(&self) -> bool {
        self.values.access == Access::Scan && self.values.rows > ROWS_WITHOUT_INDEX
    }
}

/// The pin that a unique searchable column has to move to, along with all its values.
pub(crate) async fn wanted(
    db: Db<'_>,
    subject: &Subject<'_>,
    column: &EncryptedColumn,
) -> Result<Option<Pin>, Error> {
    let Some(wanted) =
        subject.first_key().map(|key| column.pin(key)).filter(|_| column.is_pinned())
    else {
        return Ok(None);
    };
    Ok(match (&subject.intent, column.entry.pin) {
        (Intent::Decrypt, _) => Some(Pin::Plaintext),
        (Intent::Encrypt(_), pin) => Some(wanted).filter(|wanted| pin != Some(*wanted)),
        (_, Some(Pin::Plaintext)) => None,
        (Intent::Rotate(_), Some(pin)) if pin == wanted && !column.entry.pending => None,
        (_, Some(Pin::Fixed(_) | Pin::Moving { .. })) => Some(wanted),
        // While plaintext remains, only `encrypt` can make the column uniform.
        (_, Some(Pin::Blocked) | None) => {
            let mut plaintext = 0;
            for (planned, same) in
                subject.columns().filter(|(_, same)| same.entry.name == column.entry.name)
            {
                plaintext += counts::take(db, &planned.table.source, &same.column).await?.plaintext;
            }
            Some(if plaintext == 0 { wanted } else { Pin::Blocked })
        }
    })
}

/// The way in batches to the pin `wanted`, or why there is none.
pub(crate) async fn course<'a>(
    (run, db): (&Run<'_>, Db<'_>),
    subject: &Subject<'_>,
    (planned, own): (&'a PlannedTable, &'a EncryptedColumn),
    wanted: Pin,
) -> Result<Result<Course<'a>, AtOnce>, Error> {
    let (table, column) = (&planned.table, &own.column);
    let hindrances = [
        (own.entry.pin == Some(Pin::Plaintext) || subject.effects.adopts, AtOnce::Plaintext),
        (subject.intent.rotation_mode() != Some(RotationMode::Online), AtOnce::NoRotation),
        (subject.allowed.has(WAITING_WRITES), AtOnce::Requested),
        (db.is_transaction(), AtOnce::InTransaction),
        (run.deployment.cluster.is_some(), AtOnce::Cluster),
        (planned.root != table.name || !table.children.is_empty(), AtOnce::Inherited),
        (matches!(subject.intent, Intent::Rotate(Rotation { repairs: true, .. })), AtOnce::Repair),
        (own.entry.pending, AtOnce::Mixed),
    ];
    if let Some((_, why)) = hindrances.into_iter().find(|(holds, _)| *holds) {
        return Ok(Err(why));
    }
    let storage = own.entry.stored_as.map(|stored_as| stored_as.storage());
    let storage = storage.filter(|storage| db.altering().accepts(column, *storage));
    let (from, to, storage) = match (own.entry.pin, wanted, storage) {
        (Some(Pin::Moving { to, .. }), _, _) if Pin::Fixed(to) != wanted => {
            return Ok(Err(AtOnce::OtherMove));
        }
        (Some(Pin::Moving { from, to, .. }), _, Some(storage)) => (from, to, storage),
        (Some(Pin::Fixed(from)), Pin::Fixed(to), Some(storage)) => (from, to, storage),
        _ => return Ok(Err(AtOnce::Mixed)),
    };
    if let Some(why) = earlier_release(db, own).await? {
        return Ok(Err(why));
    }
    let kind = Form { searchable: true, padding: from.padding, ..Form::default() }.kind();
    let values = OldValues {
        table,
        column,
        storage,
        header: storage.prefix(from.key, kind),
        access: usable_index(db, planned, own).await?.unwrap_or(Access::Scan),
        rows: run.rough_count(db, table).await?,
    };
    Ok(Ok(Course { from, to, values }))
}

pub(crate) async fn usable_index(
    db: Db<'_>,
    planned: &PlannedTable,
    own: &EncryptedColumn,
) -> Result<Option<Access>, Error> {
    let indexes = db.marks().indexes(db, (&planned.table, &own.column)).await?;
    Ok(indexes.into_iter().find(|index| index.is_usable).map(|index| Access::Index(index.name)))
}

/// A running instance that writes the column, and would take a moving pin for a blocked one.
pub(crate) async fn earlier_release(
    db: Db<'_>,
    own: &EncryptedColumn,
) -> Result<Option<AtOnce>, Error> {
    let is_earlier = |lease: &leases::Lease| {
        own.names().filter_map(|name| lease.usage(name)).any(|usage| !usage.follows_moving_pins)
    };
    Ok(leases::live(db)
        .await?
        .into_iter()
        .find(is_earlier)
        .map(|lease| AtOnce::EarlierRelease(lease.name)))
}
