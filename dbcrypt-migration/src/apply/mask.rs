//! Replaces a copy's values, keys and secrets, in one transaction.

use dbcrypt_core::Keyring;
use dbcrypt_core::database::Db;
use dbcrypt_core::managed::first;
use dbcrypt_core::state::catalog::{self, Entry};
use dbcrypt_core::state::{Lock, copy, keys, stored_keys};
use dbcrypt_erasure::Operator;

use super::{Job, exclude_writers};
use crate::Error;
use crate::plan::changes;
use crate::report::{Doubt, retrying};
use crate::run::Run;
use crate::wait::instances;
use crate::walk::{Conversion, Pass};

/// Unless the report is clean afterwards, nothing has changed.
pub(crate) async fn mask(run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
    let (db, keyring) = (run.db, job.keyring.clone().ok_or_else(dbcrypt_core::RootKey::unset)?);
    let mut store = None;
    if let Some(given) = job.erasure_store.as_ref().ok().filter(|_| job.has_erasable_column()) {
        let new = given.with_new_set(db, run.settings.allows(Operator::OWN_DATABASE)).await?;
        job.plan.use_store(store.insert(new).clone());
    }
    if job.brings_key {
        // On MySQL, making the table later would commit the transaction.
        retrying!(db, stored_keys::install(db))?;
    }
    let lock = retrying!(db, job.lock(db))?;
    let outcome = async {
        instances::check_again(lock.db(), job).await?;
        exclude_writers(
            lock.db(),
            &Vec::from_iter(job.tables.iter().map(|planned| &planned.table)),
        )
        .await?;
        replace_keys(run, &lock, job, &keyring).await?;
        replace_values(run, lock.db(), job).await?;
        Operator::replace_record(lock.db(), store.as_ref()).await?;
        job.check_lease(lock.db()).await
    }
    .await;
    if outcome.is_err() || !run.report().is_clean() {
        run.report().forget_changes();
        run.note("rolled back: nothing was changed".into());
        // If this fails the connection is gone, which rolls back too.
        let _ = lock.rollback().await;
        return outcome;
    }
    run.committing(db);
    lock.commit().await?;
    {
        let mut report = run.report();
        (report.key, report.managed) = (job.first_key(), job.brings_key);
    }
    Ok(Operator::discard_record_file(db).await?)
}

async fn replace_keys(
    run: &Run<'_>,
    lock: &Lock,
    job: &Job<'_>,
    keyring: &Keyring,
) -> Result<(), Error> {
    let db = lock.db();
    copy::forget_original(lock).await?;
    match job.brings_key {
        true => first::store(db, &run.required_opener().await?.root, keyring).await?,
        false => keys::admit(lock, keyring).await?,
    }
    // Every value is about to get its column's present form.
    for entry in catalog::load(db).await? {
        if let Some((_, own)) =
            job.columns().find(|(_, own)| own.names().any(|name| *name == entry.name))
        {
            let pin = own.is_pinned().then(|| own.pin(keyring.first().checksum()));
            let (options, former_paddings) = (own.entry.options.clone(), Default::default());
            catalog::save(lock, &Entry { options, pin, pending: false, former_paddings, ..entry })
                .await?;
        }
    }
    Ok(())
}

/// Reads each table back as `verify` would.
async fn replace_values(run: &Run<'_>, db: Db<'_>, job: &Job<'_>) -> Result<(), Error> {
    for conversion in Conversion::all(db, job) {
        let (planned, pass) =
            (conversion.planned, job.pass(conversion.planned, conversion.tasks(|_| true), false));
        let written = pass.tally(run, db).await?;
        written.report_changes(run, &pass);
        if written.failed() > 0 {
            return written.report_checks(run, db, &pass).await;
        }
        let checks: Vec<_> =
            planned.columns.iter().filter_map(|own| changes::verification(job, own)).collect();
        let pass = Pass::reading(&planned.table, &checks);
        let read = pass.tally(run, db).await?;
        read.report_checks(run, db, &pass).await?;
        if let values @ 1.. =
            read.counts.iter().map(|own| own.good).sum::<u64>().saturating_sub(written.changed())
        {
            run.doubt(&[Doubt::StillWritten { table: planned.table.short_name(), values }]);
        }
    }
    Ok(())
}
