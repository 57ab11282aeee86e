//! What a running process learns from its database: whether it may write, and by which rules.

use std::time::SystemTime;

use sea_orm::DbErr;

use super::checks::labels::{self, Depth};
use super::quiet::quietly;
use super::{Enrollment, Tables, column_rules, lock};
use crate::database::Db;
use crate::field::session::{KeyPermit, LabelCheck};
use crate::state::catalog::{self, Entry};
use crate::state::keys::{self, Record};
use crate::state::{self, kept};
use crate::{Error, metrics, registry};

/// Whether to learn about the tables too.
#[derive(Clone, Copy)]
pub(super) enum Survey<'a> {
    None,
    Of(&'a Tables),
    Anew,
}

/// The state tables, as they were read.
pub(super) struct Learned {
    /// The record of the first key.
    pub record: Option<Record>,
    pub catalog: Vec<Entry>,
}

impl Enrollment {
    /// Reads the key's state and the catalog, after any renewal has committed. A rotation closes
    /// keys and then reads leases, so one of the two always sees the other.
    pub(super) async fn learn(
        &self,
        db: Db<'_>,
        renewed: Option<SystemTime>,
        survey: Survey<'_>,
    ) -> Result<Learned, Error> {
        let keyring = self.keyring();
        let checksum = keyring.first().checksum();
        let own = |records: &[Record]| records.iter().find(|key| key.checksum == checksum).cloned();
        let mut records = quietly(keys::load(db)).await?;
        if renewed.is_some() {
            if let Err(error) = kept::wipe_expired(db, &records).await {
                tracing::debug!("an expired key is left to the next beat: {error}");
            }
            if own(&records).is_some_and(|key| key.is_active() && key.closed_by.is_some()) {
                let lock = state::lock(db).await?;
                keys::reopen(&lock, checksum).await?;
                lock.commit().await?;
                records = keys::load(db).await?;
            }
        }
        let (record, catalog) = (own(&records), quietly(catalog::load(db)).await?);
        let described;
        let tables = match survey {
            Survey::None => None,
            Survey::Of(tables) => Some(tables),
            Survey::Anew => {
                described = quietly(Tables::of_registry(db)).await?;
                Some(&described)
            }
        };
        let schema = match tables {
            Some(tables) => {
                let labels = self.check_new_columns(db, tables, &catalog).await?;
                let plaintext = quietly(column_rules::have_plaintext(db, tables)).await?;
                Some((tables, quietly(db.server().limits(db)).await?, labels, plaintext))
            }
            None => None,
        };
        let lacking =
            records.iter().find(|key| key.is_active() && keyring.find(key.checksum).is_none());
        self.update(|known| {
            // Managed keys have changed meanwhile, so this is out of date.
            if self.checksums() != keyring.checksums() {
                return;
            }
            if record.as_ref().is_some_and(|key| !key.is_active()) {
                if known.permit != KeyPermit::Retired {
                    tracing::error!("key {checksum} was retired, so this instance has stopped writing encrypted fields; restart or reload it with the current key first");
                }
                known.permit = KeyPermit::Retired;
            } else if let Some(from) = renewed {
                self.extend_permit(&mut known.permit, from);
            }
            if let Some(key) = lacking.filter(|_| !known.needs_other_key) {
                tracing::error!("key {} has come into use and this instance lacks it, so its lookups fail; add the key, and reload or restart", key.checksum);
            }
            known.needs_other_key = lacking.is_some();
            column_rules::from_catalog(&mut known.rules, &catalog, &keyring);
            known.recorded_keys = records.iter().map(|record| record.checksum).collect();
            known.undeclared = column_rules::undeclared(&catalog);
            if let Some((tables, limits, labels, plaintext)) = schema {
                known.layouts = tables.layouts().into();
                known.rules.iter_mut().zip(plaintext).for_each(|(rules, has)| rules.has_plaintext = has);
                column_rules::from_schema(&mut known.rules, tables, db, limits);
                known.rules.iter_mut().zip(labels).for_each(|(rules, label)| rules.label = label);
            }
        });
        *lock(&self.key_since) = record.as_ref().map(|record| record.created_at);
        self.set_gauges();
        Ok(Learned { record, catalog })
    }

    pub(super) fn set_gauges(&self) {
        let age = |since| (chrono::Utc::now() - state::time(since)).as_seconds_f64().max(0.0);
        if metrics::ARE_ON {
            let (name, since) =
                (self.options.name.as_deref().unwrap_or_default(), *lock(&self.key_since));
            // A replica's enrollment has no lease, and the primary's speaks for both.
            let Some(scope) = self.scope.upgrade() else { return };
            let others = scope.enrollments();
            let is_leased = |own: &Self| own.knowledge().permit.is_leased_now();
            let holds_lease = is_leased(self)
                || self.options.read_only && others.iter().any(|own| is_leased(own));
            metrics::set_instance(name, since.map(age), holds_lease);
        }
    }

    /// `from` is no later than the renewal.
    pub(super) fn extend_permit(&self, permit: &mut KeyPermit, from: SystemTime) {
        if !self.is_stopping() {
            // The last third is the margin for a statement on its way to the server.
            *permit = KeyPermit::Leased { from, until: from + self.options.lease * 2 / 3 };
        }
    }

    /// Checks the labels of the columns that have appeared since the start, as by a rename.
    async fn check_new_columns(
        &self,
        db: Db<'_>,
        tables: &Tables,
        catalog: &[Entry],
    ) -> Result<Vec<LabelCheck>, DbErr> {
        let (mut checks, keyring) = (Vec::new(), self.keyring());
        for (rules, field) in self.knowledge().rules.into_iter().zip(registry::fields()) {
            checks.push(match rules.label {
                _ if tables.find(field.name()).is_none() => LabelCheck::Due,
                LabelCheck::Passed => LabelCheck::Passed,
                earlier => {
                    let fields = [(*field, Depth::Thorough)];
                    let reading = labels::read_all(db, tables, &fields, catalog, &keyring);
                    match quietly(reading).await?.pop().and_then(|reading| reading.renamed) {
                        None => LabelCheck::Passed,
                        Some(_) if earlier == LabelCheck::Failed => earlier,
                        Some(error) => {
                            tracing::error!("{error}. Until then, writes to it fail");
                            LabelCheck::Failed
                        }
                    }
                }
            });
        }
        Ok(checks)
    }
}
