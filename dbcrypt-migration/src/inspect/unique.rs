//! Says beforehand whether writes to a unique column will have to wait.

use crate::Error;
use crate::plan::intent::Intent;
use crate::plan::{Subject, pins};
use crate::report::{Concern, Obstacle};
use crate::run::Run;

pub(super) async fn lets_writes_in(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let (db, effects, mut concerns) = (run.db, subject.effects, Vec::new());
    if !(subject.intent.is_online() && (effects.seals || effects.reveals)) {
        return Ok(concerns);
    }
    for (planned, own) in subject.columns().collect::<Vec<_>>() {
        // No application has written it so far.
        let is_new = own.entry.pin.is_none() && matches!(subject.intent, Intent::Rotate(_));
        if is_new || !planned.is_readable() {
            continue;
        }
        let Some(wanted) = pins::wanted(db, subject, own).await? else { continue };
        if !db.any(&planned.table.source, &own.has_value_sql()).await? {
            continue;
        }
        let column = own.name.clone();
        match pins::course((run, db), subject, (planned, own), wanted).await? {
            Err(why) => concerns.push(Obstacle::WritesWait { column, why }.warn()),
            Ok(course) if course.lacks_index() => {
                concerns.push(Obstacle::TemporaryIndex { column }.warn());
            }
            Ok(_) => {}
        }
    }
    Ok(concerns)
}
