//! A dry run that can be confirmed.

use std::fmt;

use sea_orm::DatabaseConnection;

use super::methods::options;
use super::{Operation, steps};
use crate::inspect::Outline;
use crate::run::Settings;
use crate::{Error, Report};

/// What an operation would do, from its `preview` method. [`run`](Self::run) does that, and no more.
#[must_use]
pub struct Preview<'a> {
    operation: Box<dyn Operation>,
    settings: Settings,
    db: &'a DatabaseConnection,
    report: Report,
    outline: Outline,
}

options!(Preview<'_>: watch);

impl<'a> Preview<'a> {
    pub(super) async fn of(
        operation: Box<dyn Operation>,
        settings: Settings,
        db: &'a DatabaseConnection,
    ) -> Result<Self, Error> {
        let (report, outline) = steps::show(&*operation, &settings, db.into()).await?;
        let settings = Settings { shown: Some(report.obstacles.clone()), ..settings };
        Ok(Self { operation, settings, db, report, outline })
    }

    /// The dry run's report.
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// Whether the run is expected to reach its goal. If not, it does what it can, and the report
    /// says what is in the way.
    pub fn is_complete(&self) -> bool {
        self.report.is_clean()
    }

    /// Runs the operation. If the keys, the columns or what would be destroyed have changed since
    /// the preview, it is refused with the difference, under the code `not_as_shown`.
    pub async fn run(self) -> Result<Report, Error> {
        steps::perform(&*self.operation, &self.settings, self.db.into(), Some(&self.outline)).await
    }
}

impl fmt::Debug for Preview<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Preview").field("report", &self.report).finish_non_exhaustive()
    }
}
