//! One counter or gauge of the `metrics` crate. Without that feature it is nothing.

use std::fmt::Display;

type Labels<'a> = &'a [(&'static str, &'a dyn Display)];

/// It holds a name and not a handle, so that the recorder may be installed at any time.
pub(super) struct Series(#[cfg(feature = "metrics")] metrics::Key);

#[cfg(feature = "metrics")]
impl Series {
    const ORIGIN: &metrics::Metadata<'static> =
        &metrics::Metadata::new("dbcrypt", metrics::Level::INFO, None);

    pub fn new(name: &'static str, labels: Labels<'_>) -> Self {
        let labels =
            labels.iter().map(|(name, value)| metrics::Label::new(*name, value.to_string()));
        Self(metrics::Key::from_parts(name, labels.collect::<Vec<_>>()))
    }

    pub fn count(&self) {
        metrics::with_recorder(|recorder| recorder.register_counter(&self.0, Self::ORIGIN))
            .increment(1);
    }

    pub fn set(&self, value: f64) {
        metrics::with_recorder(|recorder| recorder.register_gauge(&self.0, Self::ORIGIN))
            .set(value);
    }
}

#[cfg(not(feature = "metrics"))]
impl Series {
    pub fn new(_: &'static str, _: Labels<'_>) -> Self {
        Self()
    }

    pub fn count(&self) {}

    pub fn set(&self, _: f64) {}
}
