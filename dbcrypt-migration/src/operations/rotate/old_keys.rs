//! The two ends of a rotation: closing the old keys, and retiring those that stayed closed.

use std::sync::PoisonError;

use dbcrypt_core::Checksum;
use dbcrypt_core::database::Db;
use dbcrypt_core::state::catalog::{self, Entry, Pin};
use dbcrypt_core::state::keys;

use super::steps::Rotation;
use crate::Error;
use crate::columns::{self as plan, Columns};

impl Rotation<'_> {
    /// Returns the key records as they then are.
    pub(super) async fn close_old_keys(&self, db: Db<'_>) -> Result<Vec<keys::Record>, Error> {
        plan::record(db, &self.options.settings, self.keyring).await?;
        for key in self.old_keys() {
            keys::close(db, key).await?;
        }
        // These have no values to move along with their pin.
        for entry in Columns::load(db, &self.options.settings).await?.without_values() {
            if matches!(entry.pin, Some(Pin::Key(_))) {
                catalog::set_pin(db, &entry.name, Some(Pin::Key(self.key()))).await?;
            }
        }
        Ok(keys::load(db).await?)
    }

    /// Call it under the state lock. `closed` is what `close_old_keys` returned.
    pub(super) async fn retire(
        &self,
        db: Db<'_>,
        plan: &Columns,
        closed: &[keys::Record],
    ) -> Result<Vec<Checksum>, Error> {
        let key = self.key();
        if !keys::is_open(db, key).await? {
            return Err(Error::refused(format!(
                "another operation is retiring key {key}, so no key was retired; see `dbcrypt status`"
            )));
        }
        let (now, mut retired) = (keys::load(db).await?, Vec::new());
        for old in self.old_keys() {
            let was_met = self.met.lock().unwrap_or_else(PoisonError::into_inner).contains(&old);
            let mark = |records: &[keys::Record]| {
                records
                    .iter()
                    .find(|record| record.checksum == old)
                    .map(|record| record.closed_by.clone())
            };
            let is_retired = now.iter().any(|record| record.checksum == old && !record.is_active());
            match (mark(closed), mark(&now)) {
                // It may be staged for the next rotation, and a retired key can never write.
                (None, None) if !was_met => {
                    self.run.note(format!("key {old} has never been used here, so it is not needed and was not retired"));
                    continue;
                }
                (None, None) => keys::record(db, self.keyring, old).await?,
                (before, after) if before == after || is_retired => {}
                _ => {
                    return Err(Error::refused(format!(
                        "an instance or another rotation wrote with key {old} meanwhile, so no key was retired; see `dbcrypt status`"
                    )));
                }
            }
            keys::retire(db, old).await?;
            retired.push(old);
        }
        for target in plan.targets() {
            catalog::clear_pending(db, &target.entry).await?;
        }
        let is_behind = |entry: &Entry| matches!(entry.pin, Some(Pin::Key(pinned)) if retired.contains(&pinned));
        if let Some(entry) = catalog::load(db).await?.into_iter().find(is_behind) {
            return Err(Error::refused(format!(
                "{} was pinned to an old key meanwhile; rotate again",
                entry.name
            )));
        }
        // By key, for `sql_safe_updates`.
        for job in db.query::<String>("SELECT DISTINCT job FROM dbcrypt_work", vec![]).await? {
            db.execute("DELETE FROM dbcrypt_work WHERE job = ?", vec![job.into()]).await?;
        }
        Ok(retired)
    }
}
