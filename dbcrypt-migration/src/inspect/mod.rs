//! The first step of every operation: from a request to a [`Plan`], or to every obstacle at once.
//!
//! It writes nothing. To add a check, write a function that returns concerns, and list it in
//! [`inspect`]. Nothing else makes a `Plan`, so no operation can skip it.

pub(crate) mod cascade;
mod dependents;
mod deployment;
mod duplicates;
mod erasure;
mod folding;
mod import;
mod keys;
mod managed;
mod mask;
mod naming;
mod options;
mod outline;
mod owners;
mod plan;
mod preview;
mod purge;
mod selection;
mod server;
mod tables;
mod unique;
mod values;
mod widths;

pub(crate) use naming::why_not_found;
pub(crate) use outline::Outline;
pub(crate) use plan::Plan;
pub(crate) use preview::{preview, preview_by_count};
pub(crate) use purge::{Forecast, fingerprint};

use dbcrypt_core::boxed::boxed;

use crate::Error;
use crate::plan::Subject;
use crate::plan::intent::{Encryption, Intent, Request};
use crate::report::{Concern, Obstacle, refusal, retrying};
use crate::run::Run;
use crate::wait::{instances, rivals};

pub(crate) async fn inspect<'a>(run: &Run<'_>, request: Request<'a>) -> Result<Plan<'a>, Error> {
    let db = run.db;
    let (subject, mut concerns) = selection::select(run, request).await?;
    macro_rules! check {
        ($($check:expr),+ $(,)?) => {$(
            concerns.extend(retrying!(db, boxed($check(run, &subject)))?);
        )+};
    }
    check!(
        server::file_is_free,
        deployment::takes_writes,
        deployment::is_no_replica,
        deployment::has_our_state,
        deployment::loses_no_update,
        deployment::suits_a_cluster,
        server::text_is_utf8,
        managed::writes_with_the_stored_key,
        managed::keeps_the_stored_keys,
        keys::fit_the_database,
        keys::suit_the_request,
        keys::are_kept,
        keys::none_stays_kept,
        tables::are_in_sight,
        tables::can_be_rewritten,
        tables::columns_are_fit,
        options::are_as_confirmed,
        owners::are_plain_columns,
        owners::cannot_vanish,
        erasure::store_is_current,
        dependents::survive,
        folding::is_understood,
        mask::is_a_copy,
    );
    // These read values, which takes the right keys and tables that can be paged through.
    let mut purge = None;
    if !concerns.iter().any(Concern::hides_values) {
        check!(
            options::match_the_values,
            widths::suffice,
            values::survive_utf8,
            values::survive_affinity,
            values::are_plaintext_or_ours,
            import::can_succeed,
            mask::can_make_up_values,
            duplicates::are_absent,
            unique::lets_writes_in,
        );
        if let Some((forecast, more)) = retrying!(db, boxed(purge::forecast(run, &subject)))? {
            purge = Some(forecast);
            concerns.extend(more);
        }
    }
    let alters =
        concerns.iter().any(|concern| matches!(concern.obstacle, Obstacle::NeedsAlter { .. }));
    concerns.extend(retrying!(db, rivals::are_absent(run, &subject, alters))?);
    check!(instances::can_follow);
    let alterations = weigh(run, &subject, concerns)?;
    Ok(Plan::new(subject, alterations, purge))
}

/// Reports the warnings and what was allowed, and fails with all that is left. Returns the
/// alterations that the request accepts.
fn weigh(
    run: &Run<'_>,
    subject: &Subject<'_>,
    concerns: Vec<Concern>,
) -> Result<Vec<String>, Error> {
    let may_alter = matches!(subject.intent, Intent::Encrypt(Encryption { alter: true, .. }));
    let (mut obstacles, mut alterations) = (Vec::new(), Vec::new());
    for Concern { obstacle, blocks } in concerns {
        let allowed = obstacle.name().filter(|name| run.settings.allows(name));
        match obstacle {
            Obstacle::NeedsAlter { statements, .. } if may_alter => alterations = statements,
            _ if !blocks => run.warn(obstacle.report(false)),
            _ if allowed.is_some() => run.accept(obstacle.report(false)),
            _ => obstacles.push(obstacle),
        }
    }
    if obstacles.is_empty() { Ok(alterations) } else { Err(refusal(obstacles)) }
}
