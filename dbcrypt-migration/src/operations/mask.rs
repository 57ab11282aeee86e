//! Turns a copy of production into staging.

use async_trait::async_trait;
use dbcrypt_core::database::Db;
use sea_orm::DatabaseConnection;

use super::Operation;
use super::methods::{operation, options};
use crate::apply::Job;
use crate::inspect::{self, Plan};
use crate::plan::intent::{Intent, Masking, Request};
use crate::plan::{Destroys, Effects, NeedsKeys, Reads};
use crate::report::{Doubt, Obstacle};
use crate::run::{Run, Settings};
use crate::{Error, apply, prove};

const EFFECTS: Effects = Effects {
    needs_keys: NeedsKeys::Always,
    reads: Reads::Owners,
    seals: true,
    adopts: false,
    reassigns: false,
    reveals: false,
    destroys: Destroys::Everything,
    retires: false,
    catalogs: false,
    defines: false,
    stores_keys: true,
    reports_gaps: false,
};

/// Replaces every encrypted value with a made-up one, and the database's keys with the given ones, in one
/// transaction. **It cannot be undone,** so it is only for a copy, and it is no migration.
///
/// The keys, the root key and the erasure store are staging's. It refuses those of the database itself, and
/// refuses while an instance is running.
#[derive(Clone, Debug)]
#[must_use]
pub struct MaskValues {
    settings: Settings,
    database: String,
    values: Vec<(String, String)>,
}

options!(MaskValues: keys, erasure_store, watch, dry_run, allow);
operation!(MaskValues);

impl MaskValues {
    /// `database` must be the name of the database that it runs on. For SQLite that is the file's name.
    pub fn new(database: impl Into<String>) -> Self {
        Self { settings: Settings::default(), database: database.into(), values: Vec::new() }
    }

    /// Gives a `TABLE.COLUMN` this value, in which `{count}` stands for a number from 1. Several values for one
    /// column are taken in turn.
    pub fn value(mut self, column: impl Into<String>, value: impl Into<String>) -> Self {
        self.values.push((column.into(), value.into()));
        self
    }

    /// The name that [`new`](Self::new) has to be given, for a prompt.
    #[doc(hidden)]
    pub async fn name_of(db: &DatabaseConnection) -> Result<String, Error> {
        Ok(Db::from(db).server().short_name(db.into()).await?)
    }
}

#[async_trait]
impl Operation for MaskValues {
    fn operation(&self) -> &'static str {
        "mask"
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        let values =
            self.values.iter().map(|(column, value)| Ok((column.parse()?, value.as_str())));
        let masking =
            Masking { database: &self.database, values: values.collect::<Result<_, Error>>()? };
        Ok(Request { intent: Intent::Mask(masking), effects: EFFECTS, columns: &[] })
    }

    async fn read(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
        run.doubt(&inspect::preview(run, plan).await?);
        warn_of_copies(run, plan).await
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        warn_of_copies(run, job).await?;
        apply::mask(run, job).await
    }
}

/// The warnings go into the new audit trail, so they name none of the original's keys.
async fn warn_of_copies(run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
    let recorded = plan.records.iter().map(|record| record.checksum);
    let keys: Vec<_> = recorded.filter(|key| !plan.held_keys().contains(key)).collect();
    for doubt in prove::copies_of_values(run, &keys).await? {
        let place = match doubt {
            Doubt::Found(finding) | Doubt::Stale(finding) => finding.column.to_string(),
            Doubt::InView { column, .. } => column.to_string(),
            Doubt::InHistory { column, .. } => format!("the version history of {column}"),
            Doubt::InDefinition { kind, name, .. } => format!("the {kind} {name}"),
            _ => {
                run.note(
                    "not every table could be searched for copies of the original's ciphertext"
                        .into(),
                );
                continue;
            }
        };
        run.warn(Obstacle::NotMasked { place }.report(false));
    }
    Ok(())
}
