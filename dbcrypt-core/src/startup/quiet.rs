//! Keeps routine statements out of the application's SQL log.

use std::sync::LazyLock;

use tracing::instrument::WithSubscriber;
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Dispatch, Event, Metadata, Subscriber};

/// It is registered, unlike `Dispatch::none`, or a call site that it met first would be switched
/// off for every subscriber.
static SILENCE: LazyLock<Dispatch> = LazyLock::new(|| Dispatch::new(Silence));

/// Runs a future, and drops what it would log.
pub async fn quietly<F: Future>(future: F) -> F::Output {
    // In a program that logs through `log` alone, setting any subscriber would end that logging.
    if tracing::dispatcher::has_been_set() {
        Box::pin(future).with_subscriber(SILENCE.clone()).await
    } else {
        Box::pin(future).await
    }
}

/// Unlike `NoSubscriber`, it does not raise the level up to which call sites are evaluated.
struct Silence;

impl Subscriber for Silence {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        false
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::OFF)
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(u64::MAX)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn event(&self, _: &Event<'_>) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
