//! The multipliers of an earlier solution.

use crate::error::Error;

#[derive(Debug)]
pub(crate) struct WarmStart {
    pub(crate) multipliers: Vec<f64>,
    pub(crate) bound_multipliers: Vec<f64>,
}

impl WarmStart {
    /// Refuses one from a problem of another shape.
    pub(crate) fn check(&self, variables: usize, constraints: usize) -> Result<(), Error> {
        let shape = |variables: usize, constraints: usize| {
            format!("{variables} variables and {constraints} constraints")
        };
        let found = (self.bound_multipliers.len(), self.multipliers.len());
        if found != (variables, constraints) {
            let expected = format!(
                "from one with {}, as this is; or leave it out",
                shape(variables, constraints)
            );
            return Err(Error::option(
                "warm start",
                format!("from a problem with {}", shape(found.0, found.1)),
                expected,
            ));
        }
        // A bound where the slope of f is infinite has an infinite multiplier.
        let of_rows = (self.multipliers.iter().position(|y| !y.is_finite()))
            .map(|i| ("multipliers", i, self.multipliers[i]));
        let of_bounds = (self.bound_multipliers.iter().position(|z| z.is_nan()))
            .map(|j| ("bound_multipliers", j, f64::NAN));
        if let Some((name, index, entry)) = of_rows.or(of_bounds) {
            return Err(Error::option(
                format!("warm start's {name}[{index}]"),
                entry,
                "a finite number",
            ));
        }
        Ok(())
    }
}
