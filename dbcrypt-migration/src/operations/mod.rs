//! The operations. Each says what it wants and how its steps combine; `steps` takes them in order.

pub(crate) mod bind;
pub(crate) mod decrypt;
pub(crate) mod encrypt;
pub(crate) mod erasure;
pub(crate) mod forget;
pub(crate) mod guard;
pub(crate) mod index;
pub(crate) mod install;
pub(crate) mod managed;
pub(crate) mod mask;
mod methods;
mod preview;
pub(crate) mod purge;
pub(crate) mod recover;
pub(crate) mod register;
pub(crate) mod relabel;
pub(crate) mod retire;
pub(crate) mod rotate;
pub(crate) mod status;
mod steps;
pub mod testing;
pub(crate) mod verify;

use async_trait::async_trait;

pub use preview::Preview;

use crate::Error;
use crate::apply::{self, Job};
use crate::inspect::{self, Plan};
use crate::plan::intent::Request;
use crate::run::Run;

#[async_trait]
pub(crate) trait Operation: Send + Sync {
    /// What reports and the audit trail call it.
    fn operation(&self) -> &'static str;

    fn request(&self) -> Result<Request<'_>, Error>;

    /// Whether there is any reason to run. If not, nothing is inspected or audited.
    async fn is_due(&self, _run: &Run<'_>) -> Result<bool, Error> {
        Ok(true)
    }

    /// Reports what `apply` would do, and writes nothing. If its effects say that the operation does
    /// not write, this is all of it.
    async fn read(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
        run.doubt(&inspect::preview(run, plan).await?);
        Ok(())
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        run.doubt(apply::rewrite(run, run.db, job).await?.doubts());
        Ok(())
    }
}
