//! Lets a step rule try points in the subspace.

use super::metric::Curvatures;
use crate::error::Abort;
use crate::linalg::vector::combine;
use crate::oracle::Basis;
use crate::point::{Displacement, Iterate, Trial};
use crate::report::StepKind;
use crate::step::{NewtonSystem, Overreach, TrialSpace};

/// The subspace of one iteration.
pub(super) struct Subspace {
    pub(super) basis: Basis,
    /// The whole gradient, if bounds need it for dense columns or the model needs nothing else.
    pub(super) gradient: Option<Vec<f64>>,
    pub(super) kind: StepKind,
}

impl Subspace {
    pub(super) fn line<'a, 'f>(
        &'a self,
        system: &'a NewtonSystem,
        point: &'a mut Iterate<'f>,
        curvatures: &'a Curvatures,
    ) -> SubspaceTrials<'a, 'f> {
        SubspaceTrials {
            calls: point.oracle.calls(),
            point,
            basis: &self.basis,
            gradient: self.gradient.as_deref().unwrap_or(system.gradient()),
            curvatures,
            is_modelled: self.kind != StepKind::Lbfgs,
            refines: false,
            has_radius: true,
        }
    }
}

pub(super) struct SubspaceTrials<'a, 'f> {
    pub(super) point: &'a mut Iterate<'f>,
    pub(super) basis: &'a Basis,
    /// The gradient in the coordinates that a step changes, if there are bounds.
    pub(super) gradient: &'a [f64],
    pub(super) curvatures: &'a Curvatures,
    /// Whether the engine has seen the basis, and so can step along it.
    pub(super) is_modelled: bool,
    /// Whether further trials are wanted, as long as none has to call f.
    pub(super) refines: bool,
    /// Whether steps keep to the trust radius. In a large sparse problem one variable or another is
    /// always past it, and would hold all back. After a plateau, no short step finds anything where f is flat.
    pub(super) has_radius: bool,
    /// The calls of f before the first trial.
    pub(super) calls: usize,
}

impl TrialSpace for SubspaceTrials<'_, '_> {
    fn try_step(&mut self, h: &[f64]) -> Result<Trial, Abort> {
        let mut change = Displacement {
            indices: None,
            scale: 1.0,
            direction: h,
            along: None,
            gradient: self.gradient,
        };
        let displacement;
        match self.basis {
            Basis::Full => (),
            Basis::Coordinates(indices) => change.indices = Some(indices),
            Basis::Columns { columns, .. } => {
                displacement = combine(columns, h, self.point.x.len());
                (change.direction, change.along) = (&displacement, self.is_modelled.then_some(h));
            }
        }
        self.point.try_displacement(change)
    }

    fn overreach(&self, h: &[f64]) -> Option<Overreach> {
        // A thin sketch moves along few directions, each of which the model has seen.
        if !(matches!(self.basis, Basis::Full) && self.has_radius) {
            return None;
        }
        let overreach = |(column, (h, radius)): (usize, (&f64, f64))| Overreach {
            column,
            factor: h.abs() / radius,
        };
        let all = h
            .iter()
            .zip(self.point.trust_radii()?)
            .enumerate()
            .map(overreach);
        all.filter(|overreach| overreach.factor > 1.0)
            .max_by(|a, b| a.factor.total_cmp(&b.factor))
    }

    fn metric(&self, system: &NewtonSystem) -> Vec<f64> {
        self.curvatures.metric(self.point, self.basis, system)
    }

    fn invites_trials(&self) -> bool {
        self.refines && !self.point.oracle.has_called_since(self.calls)
    }
}
