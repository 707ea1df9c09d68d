//! The cost model: what each way of doing a job is expected to take.
//!
//! Every choice between two ways rests on these counts and never on the clock, so a seed
//! repeats a run. The factors are ratios of measured times, good to about a factor of two.

use crate::error::size;

/// The unit of work: one multiply-add of a sparse product, about a nanosecond.
pub(crate) type MultiplyAdds = f64;

/// The unit of a budget: the work of one thin iteration on the problem at hand.
pub(crate) type ThinIterations = f64;

/// A full iteration is due once the thin ones since the last have cost this share of it.
pub(crate) const WIDEN_AFTER: f64 = 0.25;

/// What the two kinds of iteration cost on one problem.
#[derive(Clone, Copy, Default)]
pub struct Costs {
    /// One iteration in a thin subspace that holds the gradient.
    pub(crate) thin: MultiplyAdds,
    /// The part of that which one more column adds.
    pub(crate) column: MultiplyAdds,
    /// f and its gradient.
    pub(crate) gradient: MultiplyAdds,
    /// Forming and factoring the full Hessian; infinite if it does not fit.
    pub(crate) full: MultiplyAdds,
    /// One solve with that factor.
    pub(crate) solve: MultiplyAdds,
    /// Whether that Hessian is sparse itself, without shared sums.
    pub(crate) sparse: bool,
}

impl Costs {
    /// The cheapest iteration, thin or quasi-Newton. The latter's vectors cost about one more gradient.
    pub(crate) fn cheapest(&self) -> MultiplyAdds {
        self.thin.min(2.0 * self.gradient)
    }

    /// With a dense Hessian that takes `assembly` to form.
    pub(crate) fn with_dense_hessian(self, size: usize, assembly: MultiplyAdds) -> Self {
        let FactorCosts { factor, solve } = FactorCosts::dense(size);
        let full = if size::fits_a_run(size) {
            assembly + factor
        } else {
            f64::INFINITY
        };
        Self {
            full,
            solve,
            sparse: false,
            ..self
        }
    }

    /// With a sparse Hessian that takes `assembly` to form.
    pub(crate) fn with_sparse_hessian(self, costs: FactorCosts, assembly: MultiplyAdds) -> Self {
        let (full, solve) = (assembly + costs.factor, costs.solve);
        Self {
            full,
            solve,
            sparse: true,
            ..self
        }
    }

    /// Where f has branches, most iterations also record it again.
    pub(crate) fn with_recording(mut self, has_guards: bool, recording: ThinIterations) -> Self {
        self.thin += f64::from(has_guards) * recording * self.thin;
        self
    }
}

/// A Cholesky factorisation in some storage, and one solve with it.
#[derive(Clone, Copy)]
pub(crate) struct FactorCosts {
    pub(crate) factor: MultiplyAdds,
    pub(crate) solve: MultiplyAdds,
}

impl FactorCosts {
    /// The n³/6 multiplications run in blocked kernels, after two copies.
    pub(crate) fn dense(size: usize) -> Self {
        let n = size as f64;
        Self {
            factor: n * n * (2.0 + n / 40.0),
            solve: n * n / 2.0,
        }
    }

    /// A band waits on its chain of pivots, which each hub's row goes through again.
    pub(crate) fn band([size, width, hubs]: [f64; 3]) -> Self {
        let chain = 3.0 * width.min(1.0) + 0.5 * width;
        let factor = size * (1.0 + 2.0 * chain + hubs * (chain + 0.2 * hubs));
        Self {
            factor,
            solve: size * (1.0 + chain + 0.5 * hubs),
        }
    }

    /// Each entry meets a row of mean width.
    pub(crate) fn envelope(size: f64, entries: f64) -> Self {
        let rows = 10.0 * size;
        Self {
            factor: entries * entries / size + rows,
            solve: 2.0 * entries + rows,
        }
    }

    /// From the factor's entries. Σ (column length)² lies well above its value for equal columns.
    pub(crate) fn sparse(size: f64, entries: f64) -> Self {
        Self {
            factor: 9.0 * entries + 0.12 * entries * entries / size,
            solve: 2.0 * entries,
        }
    }
}

/// A Hessian that keeps shared sums as unknowns.
pub(crate) mod sums {
    use super::{FactorCosts, MultiplyAdds};

    /// Recording a plain tape, and finding its sums and their order, for each node and term.
    pub(crate) const ANALYSIS: MultiplyAdds = 100.0;

    /// A usual full iteration without its dense sums, for each of those.
    pub(crate) const FULL: MultiplyAdds = 20.0;

    /// An analysis is taken to serve so many full iterations.
    pub(crate) const FULL_ITERATIONS: f64 = 10.0;

    /// The elimination of so many nodes, from the factor's entries and the products of pairs of them.
    pub(crate) fn elimination(nodes: usize, entries: usize, products: f64) -> FactorCosts {
        let (nodes, entries) = (nodes as f64, entries as f64);
        FactorCosts {
            factor: 10.0 * nodes + 8.0 * entries + 0.7 * products,
            solve: 8.0 * nodes + 2.0 * entries,
        }
    }

    /// What so many dense sums add. Each takes a pass over the matrix's `stored` numbers.
    pub(crate) fn low_rank(size: usize, rank: usize, stored: usize) -> FactorCosts {
        let (size, rank) = (size as f64, rank as f64);
        FactorCosts {
            factor: rank * (stored as f64 + size * (10.0 + 0.4 * rank)),
            solve: size * rank,
        }
    }
}

/// Upper bounds on faer's routines. They say only whether a deadline may have to cut one short.
pub(crate) mod at_most {
    use super::{FactorCosts, MultiplyAdds};

    /// A minimum-degree order scans a row once for each of its entries, and sets aside rows of over 10√n.
    pub(crate) fn ordering(size: usize, entries: usize) -> MultiplyAdds {
        10.0 * (size as f64).sqrt() * entries as f64
    }

    /// A factor with so many entries costs the most where they form one triangle.
    pub(crate) fn factor(entries: usize) -> MultiplyAdds {
        FactorCosts::dense((2.0 * entries as f64).sqrt() as usize).factor
    }

    /// All eigenvalues and eigenvectors.
    pub(crate) fn spectrum(size: usize) -> MultiplyAdds {
        (size as f64).powi(3)
    }
}

/// The eigenvalues and eigenvectors of a matrix that is too small for blocked kernels.
pub(crate) fn small_spectrum(size: usize) -> MultiplyAdds {
    (size as f64).powi(2) * (200.0 + 3.0 * size as f64)
}

/// What an iteration costs on the smallest problem: its bookkeeping and small factorisations.
const ITERATION: MultiplyAdds = 1500.0;

/// Summing one number across MPI ranks.
#[cfg(feature = "mpi")]
pub(crate) const TRANSFER: MultiplyAdds = 10.0;

/// Forming the Hessian.
pub(crate) mod assembly {
    use super::MultiplyAdds;

    /// Ordering and analysing a sparse matrix, for each entry that is added to it.
    pub(crate) const ANALYSIS: MultiplyAdds = 40.0;
    /// An entry of a sparse matrix that a batch has ready.
    pub(crate) const DIRECT_ENTRY: MultiplyAdds = 0.5;
    /// The same in a dense one, which is larger than the caches.
    pub(crate) const DENSE_ENTRY: MultiplyAdds = 1.0;
    /// An entry of a sparse matrix that comes from an outer product.
    pub(crate) const PRODUCT_ENTRY: MultiplyAdds = 3.0;

    /// One entry of a node's sparse gradient, added to that of another.
    pub(crate) const UPDATE: MultiplyAdds = 2.0;

    /// An outer product of dense vectors, in a matrix product: twelve times as fast an entry.
    pub(crate) fn panel(size: usize, square: bool) -> MultiplyAdds {
        let size = size as f64;
        (size * (size + 1.0) / 24.0 + 2.0 * size) * if square { 1.0 } else { 2.0 }
    }

    /// An outer product with so many entries, added to a dense matrix in the cheaper way.
    pub(crate) fn dense_product(size: usize, entries: f64, square: bool) -> MultiplyAdds {
        20.0 + (1.5 * entries).min(panel(size, square))
    }
}

/// One instruction of a batch, for one term. The benchmark `scaling` times the gradients that they add up to.
pub(crate) mod lane {
    use super::MultiplyAdds;

    pub(crate) const ARITHMETIC: MultiplyAdds = 0.07;
    /// A gather and a scatter along a run of indices, and what each adds where they are irregular.
    pub(crate) const INPUT: MultiplyAdds = 0.1;
    pub(crate) const OUTPUT: MultiplyAdds = 0.17;
    pub(crate) const IRREGULAR: MultiplyAdds = 0.4;
    pub(crate) const SELECTION: MultiplyAdds = 0.4;
    pub(crate) const DIVISION: MultiplyAdds = 0.5;
    pub(crate) const ONE_SERIES: MultiplyAdds = 2.0;
    pub(crate) const TWO_SERIES: MultiplyAdds = 3.0;
    pub(crate) const LIBRARY_CALL: MultiplyAdds = 20.0;
    /// Recording, labelling and matching one edge of a term.
    pub(crate) const RECORDED_EDGE: MultiplyAdds = 15.0;
}

/// The work on vectors of a quasi-Newton iteration that remembers so many steps.
pub(crate) fn lbfgs(size: usize, memory: usize) -> MultiplyAdds {
    size as f64 * (6.0 + memory as f64)
}

/// A row of the linear layer times a vector.
pub(crate) fn row_product(terms: usize, is_vectorized: bool) -> MultiplyAdds {
    3.0 + terms as f64 * if is_vectorized { 0.35 } else { 1.0 }
}

/// A recording as batches.
pub(crate) struct BatchSize {
    pub(crate) variables: f64,
    pub(crate) rows: f64,
    /// One product with the linear layer.
    pub(crate) layer: MultiplyAdds,
    /// One pass for the terms' values, and one for those with their gradients.
    pub(crate) values: MultiplyAdds,
    pub(crate) gradients: MultiplyAdds,
    /// The second partials of all terms.
    pub(crate) second_partials: f64,
}

impl BatchSize {
    /// Recording and splitting.
    pub(crate) const RECORDING: ThinIterations = 6.0;

    /// The layer is applied both ways, and the terms are run for a trial, g and SᵀHS.
    pub(crate) fn thin(&self) -> Costs {
        // A tangent takes about what the adjoints do, and each second partial meets the other columns.
        let tangents = self.gradients - self.values + 0.6 * self.second_partials;
        let column = 1.5 * (self.variables + self.rows) + tangents;
        let passes = 2.0 * (self.layer + self.values + column) + self.gradients;
        Costs {
            thin: passes + 5.0 * self.variables + ITERATION,
            gradient: 2.0 * self.layer + self.gradients + ITERATION,
            column,
            ..Costs::default()
        }
    }
}

/// A recording as the sweeps compile it.
pub(crate) struct SweepSize {
    pub(crate) variables: f64,
    pub(crate) rows: f64,
    pub(crate) terms: f64,
    /// The nonlinear nodes.
    pub(crate) nodes: f64,
}

impl SweepSize {
    /// Recording and compiling.
    pub(crate) const RECORDING: ThinIterations = 4.0;

    fn slots(&self) -> f64 {
        self.variables + 1.0 + self.rows + self.nodes
    }

    /// Unless the linear layer's images are `cached`, each column reads all terms again.
    pub(crate) fn thin(&self, cached: bool) -> Costs {
        let reread = if cached { 0.0 } else { self.terms };
        let sweeps = 2.0 * (self.terms + reread) + 25.0 * self.nodes + 8.0 * self.rows;
        let column = reread / 2.0 + self.slots() + self.variables;
        Costs {
            thin: sweeps + 15.0 * self.variables + ITERATION,
            gradient: 2.0 * self.terms + 12.0 * self.nodes + 4.0 * self.rows + ITERATION,
            column,
            ..Costs::default()
        }
    }

    /// One sweep of tangents in all lanes.
    pub(crate) fn lane_sweep(&self) -> MultiplyAdds {
        2.0 * self.terms + 8.0 * self.nodes + 4.0 * self.slots()
    }

    /// The most nodes at which a subgraph beats whole sweeps, for so many coordinates. Each
    /// of its nodes is found, sorted and visited alone, at the price of several in a sweep.
    pub(crate) fn largest_subgraph(&self, rank: usize, lanes: usize) -> usize {
        let sweeps = 4.0 * self.terms + 30.0 * self.nodes + 8.0 * self.slots();
        (sweeps * rank.div_ceil(lanes) as f64 / (60.0 + 4.0 * rank as f64)) as usize
    }
}

/// One step of a recurrence.
pub(crate) mod chain {
    use super::MultiplyAdds;

    /// An expression that waits for the state.
    pub(crate) const EXPRESSION: MultiplyAdds = 2.5;
    /// A slope in a recursion, in up to four lanes.
    pub(crate) const SLOPE: MultiplyAdds = 1.2;
}

/// A recording as a recurrence.
pub(crate) struct RecurrenceSize {
    pub(crate) variables: usize,
    /// One pass for the states and f, one for all slopes, and one recursion on those.
    pub(crate) values: MultiplyAdds,
    pub(crate) slopes: MultiplyAdds,
    pub(crate) recursion: MultiplyAdds,
    /// Those of the Hessians of all instances.
    pub(crate) entries: f64,
}

impl RecurrenceSize {
    /// One pass gives H along so many `lanes`. If those are all, the full space costs nothing more.
    pub(crate) fn costs(&self, lanes: usize) -> Costs {
        let (size, gradient) = (
            self.variables as f64,
            self.values + self.slopes + self.recursion + ITERATION,
        );
        let product = 3.0 * self.slopes + 2.0 * (self.recursion + chain::SLOPE * self.entries);
        let costs = Costs {
            thin: gradient + self.values + product + 10.0 * size,
            ..Costs::default()
        };
        if self.variables <= lanes {
            return Costs {
                gradient: costs.thin,
                ..costs
            };
        }
        let column = product / 8.0 + 3.0 * size;
        Costs {
            gradient,
            column,
            ..costs
        }
        .with_dense_hessian(self.variables, size * column)
    }
}

/// Calls of f on numbers with so many `lanes`, of which `width` give their own curvature. The
/// work inside f is unknown, and is taken to grow with d.
pub(crate) fn direct(size: usize, lanes: usize, width: usize) -> Costs {
    let dimension = size as f64;
    let (call, halves) = (100.0 * dimension, 2.0 * dimension / lanes as f64);
    let thin = call * (dimension / width as f64 + 8.0);
    let costs = Costs {
        thin,
        gradient: thin,
        column: 4.0 * call,
        ..Costs::default()
    };
    let costs = costs.with_dense_hessian(size, call * halves * halves / 2.0);
    Costs {
        solve: dimension * dimension,
        ..costs
    }
}
