//! What an inspection hands to the later steps.

use std::collections::BTreeMap;
use std::ops::Deref;

use dbcrypt_core::ColumnName;
use dbcrypt_core::state::catalog::Entry;
use dbcrypt_erasure::Operator;

use super::purge::Forecast;
use crate::plan::Subject;
use crate::plan::trust::Trust;
use crate::report::{Doubt, accepting_options};
use crate::run::Run;

/// A subject that has passed every check.
pub(crate) struct Plan<'a> {
    subject: Subject<'a>,
    alterations: Vec<String>,
    purge: Option<Forecast>,
}

impl<'a> Deref for Plan<'a> {
    type Target = Subject<'a>;

    fn deref(&self) -> &Subject<'a> {
        &self.subject
    }
}

impl<'a> Plan<'a> {
    pub(super) fn new(
        mut subject: Subject<'a>,
        alterations: Vec<String>,
        purge: Option<Forecast>,
    ) -> Self {
        for column in subject.tables.iter_mut().flat_map(|table| &mut table.encrypted.columns) {
            if subject.allowed.has(&accepting_options(&column.entry.name)) {
                column.trust = Trust::Confirmed;
            }
        }
        Self { subject, alterations, purge }
    }

    /// The statements that have to run before any value can change.
    pub fn alterations(&self) -> &[String] {
        &self.alterations
    }

    pub fn gaps(&self) -> &[Doubt] {
        &self.subject.gaps
    }

    pub fn purge_forecast(&self) -> Option<&Forecast> {
        self.purge.as_ref()
    }

    pub fn use_store(&mut self, store: Operator) {
        self.subject.erasure_store = Ok(store);
    }

    /// Learns the pins and paddings that recording the columns has given them.
    pub fn take_pins(
        &mut self,
        catalog: &BTreeMap<ColumnName, Entry>,
        is_linked: impl Fn(&ColumnName) -> bool,
    ) {
        for column in self.subject.tables.iter_mut().flat_map(|table| &mut table.encrypted.columns)
        {
            if let Some(known) = catalog.get(&column.entry.name) {
                (column.entry.pin, column.entry.pending) = (known.pin, known.pending);
                // While instances disagree, a linked field is written with the catalog's padding.
                if is_linked(&column.entry.name) {
                    column.entry.options.padding = known.padding;
                }
            }
        }
    }

    /// Starts the report with the keys and the columns.
    pub fn announce(&self, run: &Run<'_>) {
        let mut report = run.report();
        report.key = self.write_key().filter(|_| !self.brings_key);
        report.keyring = self.existing_keys();
        report.managed = self.managed.is_some();
        for (_, column) in self
            .columns()
            .filter(|_| self.effects.pages() && (self.effects.seals || !self.effects.retires))
        {
            report.column(&column.name);
        }
    }
}
