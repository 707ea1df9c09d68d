//! A run under constraints in a checkpoint, of this release or of an earlier one.

use super::{Constrained, ConstrainedPhase};
use crate::checkpoint::Store;
use crate::constrained::augmented_lagrangian::AugmentedLagrangian;
use crate::constrained::epigraph::Epigraph;
use crate::constrained::interior::Interior;
use crate::constrained::restoration::Restoration;
use crate::newton::Run;

/// Release 3da8f3f counted so many restorations for the interior method, before those.
const RELEASED_RESTORATIONS: usize = 8;

/// A phase without its state, as a checkpoint names it.
#[derive(Clone, Copy, PartialEq)]
enum PhaseName {
    Unchosen,
    Interior,
    Epigraph,
    Multipliers,
    Restoration,
}

impl Constrained<'_> {
    pub(crate) fn persist(&mut self, run: &Run<'_>, store: &mut Store) {
        store.vector("constraints.values", &mut self.values);
        store.vector("constraints.estimates", &mut self.estimates);
        self.best.persist(store);
        store.count("constraints.restorations", &mut self.restorations);
        let (name, has_interior) = self.persist_name(store);
        let functions = || self.functions.clone();
        if store.is_loading() && store.is_sound() {
            self.interior = has_interior.then(|| Interior::new(functions(), None, &run.point));
            self.phase = match name {
                PhaseName::Unchosen | PhaseName::Epigraph => ConstrainedPhase::Unchosen,
                PhaseName::Interior => ConstrainedPhase::Interior,
                PhaseName::Multipliers => ConstrainedPhase::Multipliers(Box::new(
                    AugmentedLagrangian::new(functions(), false, None),
                )),
                PhaseName::Restoration => {
                    let method = Restoration::new(functions(), run);
                    store.require("restoration.scales", method.is_ok());
                    method.map_or(ConstrainedPhase::Unchosen, |method| {
                        ConstrainedPhase::Restoration(Box::new(method))
                    })
                }
            };
            if name == PhaseName::Epigraph {
                self.phase = Epigraph::load(&self.functions, run, store)
                    .map_or(ConstrainedPhase::Unchosen, ConstrainedPhase::Epigraph);
            }
        }
        match &mut self.phase {
            ConstrainedPhase::Unchosen | ConstrainedPhase::Interior => (),
            ConstrainedPhase::Epigraph(method) => method.persist(run, store),
            ConstrainedPhase::Multipliers(method) => method.persist(run, store),
            ConstrainedPhase::Restoration(method) => method.persist(run, store),
        }
        if let Some(interior) = &mut self.interior {
            interior.persist(&run.point, store);
        }
    }

    /// The method's name, and whether there is an interior method.
    fn persist_name(&mut self, store: &mut Store) -> (PhaseName, bool) {
        use PhaseName::*;
        let own = match self.phase {
            ConstrainedPhase::Unchosen => Unchosen,
            ConstrainedPhase::Interior => Interior,
            ConstrainedPhase::Epigraph(_) => Epigraph,
            ConstrainedPhase::Multipliers(_) => Multipliers,
            ConstrainedPhase::Restoration(_) => Restoration,
        };
        let (mut name, mut has_interior) = (
            (!store.is_loading()).then_some(own),
            self.interior.is_some(),
        );
        store.added_later("constraints.method", |store| {
            let names = [Unchosen, Interior, Epigraph, Multipliers, Restoration].map(Some);
            store.choice("constraints.method", &mut name, &names);
            store.flag("constraints.has_interior", &mut has_interior);
        });
        if let Some(name) = name {
            return (name, has_interior);
        }
        // Release 3da8f3f has a flag for each method, of which the first that is set goes on.
        let mut flags = vec![0.0; 3];
        store.vector("constraints.methods", &mut flags);
        let is_early = self.restorations <= RELEASED_RESTORATIONS;
        self.restorations = self.restorations.saturating_sub(RELEASED_RESTORATIONS);
        match [0, 1, 2].map(|k| flags[k] != 0.0) {
            // The interior method starts afresh in place of its restoration.
            [true, _, true] if is_early => (Unchosen, false),
            [true, _, has_interior] => (Restoration, has_interior),
            [_, true, has_interior] => (Multipliers, has_interior),
            [_, _, true] => (Interior, true),
            _ => (Unchosen, false),
        }
    }
}
