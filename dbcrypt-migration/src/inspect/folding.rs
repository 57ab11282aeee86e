//! What folding a column to lower case costs.

use crate::Error;
use crate::plan::Subject;
use crate::report::{Concern, Obstacle};
use crate::run::Run;

pub(super) async fn is_understood(
    _: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let folded = subject.columns().map(|(_, own)| own).filter(|own| subject.folds(own));
    Ok(folded
        .map(|own| match own.entry.searchable {
            true => Obstacle::SpellingLost { column: own.name.clone() }.warn(),
            false => Obstacle::FoldsUnsearchable { column: own.name.clone() }.refuse(),
        })
        .collect())
}
