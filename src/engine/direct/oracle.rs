//! Covers Sᵀg and SᵀHS with calls of f, one tile each.

use std::ops::Range;
use std::time::Duration;

use super::tile::Tile;
use crate::engine::interface::{Objective, call_unwatched};
use crate::error::{Abort, Error};
use crate::linalg::Symmetric;
use crate::linalg::vector::finite_or_zero;
use crate::oracle::{Basis, Model, Move, Oracle};
use crate::runtime::cost::{self, Costs, ThinIterations};
use crate::runtime::deadline::{Deadline, Instant};
use crate::runtime::memory;
use crate::runtime::workers::{MOST_TASKS, Workers};

/// Calls of f are handed to threads in batches of this many, to bound memory.
const BATCH: usize = 4096;

/// Under a deadline a batch takes about this long, but has at least this many calls.
const TIMED_BATCH: (Duration, usize) = (Duration::from_millis(50), 8);

/// The least work, by the time of the first call, that is worth a thread's task.
/// The clock only chooses where a call runs, never what it computes.
const TASK_TIME: Duration = Duration::from_micros(50);

/// The columns of one call: `left` in the first lanes, `right` in those after.
#[derive(Clone)]
struct TileCall {
    left: Range<usize>,
    right: Range<usize>,
}

impl TileCall {
    fn columns(&self) -> impl Iterator<Item = usize> {
        self.left.clone().chain(self.right.clone())
    }
}

/// Visits the non-zero entries of a column as (row, value).
type Columns<'a> = &'a (dyn Fn(usize, &mut dyn FnMut(usize, f64)) + Sync);

pub(super) struct DirectOracle<'a, N> {
    f: Objective<'a, N>,
    workers: Workers,
    deadline: Deadline,
    x: Vec<f64>,
    value: f64,
    /// `x` as constants. A call seeds some entries and restores them.
    inputs: Vec<N>,
    trial: Vec<(usize, f64)>,
    trial_value: f64,
    /// The gradient and the diagonal of H, which come from the same calls.
    sweep: Option<(Vec<f64>, Vec<f64>)>,
    dropped_curvature: bool,
    call_time: Duration,
    calls: usize,
}

fn blocks(count: usize, width: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    (0..count)
        .step_by(width)
        .map(move |start| start..count.min(start + width))
}

/// Entries outside the tile's columns stay constants, which avoids 0·∞.
fn call<N: Tile>(
    f: impl Fn(&[N]) -> N,
    inputs: &mut [N],
    columns: Columns<'_>,
    tile: &TileCall,
) -> N {
    for (lane, column) in tile.columns().enumerate() {
        columns(column, &mut |i, entry| inputs[i].seed(lane, entry));
    }
    let output = f(inputs);
    for column in tile.columns() {
        columns(column, &mut |i, _| inputs[i] = N::from(inputs[i].re()));
    }
    output
}

impl<'a, N: Tile> DirectOracle<'a, N> {
    pub(super) fn new(f: Objective<'a, N>, workers: Workers) -> Self {
        Self {
            f,
            workers,
            deadline: Deadline::default(),
            x: Vec::new(),
            value: f64::NAN,
            inputs: Vec::new(),
            trial: Vec::new(),
            trial_value: f64::NAN,
            sweep: None,
            dropped_curvature: false,
            call_time: Duration::ZERO,
            calls: 0,
        }
    }

    /// A tile that gives the products of the columns of `block` among themselves.
    fn within(block: Range<usize>) -> TileCall {
        let right = if N::ALL_PAIRS { 0..0 } else { block.clone() };
        TileCall { left: block, right }
    }

    /// The most columns of a [`Self::within`] tile.
    const WIDTH: usize = if N::ALL_PAIRS { N::LANES } else { 1 };

    fn call_all(&mut self, columns: Columns<'_>, tiles: &[TileCall]) -> Vec<N> {
        self.calls += tiles.len();
        let per_task = (TASK_TIME.as_secs_f64() / self.call_time.as_secs_f64()) as usize;
        let per_task = per_task.max(tiles.len().div_ceil(MOST_TASKS)).max(1);
        match &self.f {
            Objective::Shared(f) if tiles.len() > per_task => {
                let outputs = self.workers.map(tiles.chunks(per_task).collect(), |tiles| {
                    let mut inputs = self.inputs.clone();
                    tiles
                        .iter()
                        .map(|tile| call(|x| call_unwatched(f, x), &mut inputs, columns, tile))
                        .collect::<Vec<N>>()
                });
                outputs.concat()
            }
            f => tiles
                .iter()
                .map(|tile| call(|x| f.call(x), &mut self.inputs, columns, tile))
                .collect(),
        }
    }

    /// Runs the tiles, and reports `first(column, slope)` and
    /// `second(column, column, curvature)` for all that they give.
    fn run(
        &mut self,
        columns: Columns<'_>,
        mut tiles: impl Iterator<Item = TileCall>,
        first: &mut dyn FnMut(usize, f64),
        second: &mut dyn FnMut(usize, usize, f64),
    ) -> Result<(), Abort> {
        let mut spoiled = Vec::new();
        self.dropped_curvature = false;
        let timed = (TIMED_BATCH.0.as_secs_f64() / self.call_time.as_secs_f64()) as usize;
        let size = if self.deadline.is_set() {
            timed.clamp(TIMED_BATCH.1, BATCH)
        } else {
            BATCH
        };
        loop {
            let batch: Vec<TileCall> = tiles.by_ref().take(size).collect();
            if batch.is_empty() {
                break;
            }
            self.deadline.check()?;
            for (tile, output) in batch.iter().zip(self.call_all(columns, &batch)) {
                for (a, i) in tile.columns().enumerate() {
                    first(i, output.first(a));
                    for (b, j) in tile
                        .columns()
                        .enumerate()
                        .take(a + usize::from(N::ALL_PAIRS))
                    {
                        self.dropped_curvature |= !output.second(a, b).is_finite();
                        second(i, j, finite_or_zero(output.second(a, b)));
                    }
                    if output.first(a).is_nan() && tile.columns().any(|j| j != i) {
                        spoiled.push(i);
                    }
                }
            }
        }
        // One infinite slope turns the other lanes of its tile into 0·∞.
        spoiled.sort_unstable();
        spoiled.dedup();
        let alone: Vec<TileCall> = spoiled.iter().map(|&i| Self::within(i..i + 1)).collect();
        for (&i, output) in spoiled.iter().zip(self.call_all(columns, &alone)) {
            first(i, output.first(0));
            second(i, i, finite_or_zero(output.second(0, 0)));
        }
        Ok(())
    }

    fn sweep(&mut self) -> Result<&(Vec<f64>, Vec<f64>), Abort> {
        let sweep = self.sweep.take().map_or_else(
            || {
                let dimension = self.x.len();
                let (mut gradient, mut diagonal) = (vec![0.0; dimension], vec![0.0; dimension]);
                self.run(
                    &|i, visit| visit(i, 1.0),
                    blocks(dimension, Self::WIDTH).map(Self::within),
                    &mut |i, slope| gradient[i] = slope,
                    &mut |i, j, curvature| {
                        if i == j {
                            diagonal[i] = curvature.abs();
                        }
                    },
                )
                .map(|()| (gradient, diagonal))
            },
            Ok,
        )?;
        Ok(self.sweep.insert(sweep))
    }
}

impl<N: Tile> Oracle for DirectOracle<'_, N> {
    fn start(&mut self, x: &[f64]) -> Result<f64, Error> {
        self.x = x.to_vec();
        self.inputs = x.iter().map(|&x| N::from(x)).collect();
        self.sweep = None;
        let clock = Instant::now();
        self.value = self.f.call(&self.inputs).re();
        self.call_time = clock.elapsed();
        self.calls += 1;
        Ok(self.value)
    }

    fn stop_at(&mut self, deadline: Deadline) {
        self.deadline = deadline;
    }

    fn refresh(&mut self) -> Result<f64, Error> {
        Ok(self.value)
    }

    fn model(&mut self, basis: &Basis) -> Result<Model, Abort> {
        let rank = basis.rank(self.x.len());
        self.workers.check_hessian(rank)?;
        let (mut gradient, mut hessian) = (vec![0.0; rank], Symmetric::zeros(rank));
        // Past one tile, each call pairs two half tiles.
        let halves = blocks(if rank > Self::WIDTH { rank } else { 0 }, N::LANES / 2);
        let pairs = halves.clone().enumerate().flat_map(|(k, left)| {
            let others = halves.clone().take(k + usize::from(!N::ALL_PAIRS));
            others.map(move |right| TileCall {
                left: left.clone(),
                right,
            })
        });
        self.run(
            &|k, visit| basis.for_each_entry(k, visit),
            (rank <= Self::WIDTH)
                .then(|| Self::within(0..rank))
                .into_iter()
                .chain(pairs),
            &mut |i, slope| gradient[i] = slope,
            &mut |i, j, curvature| hessian.values[i.max(j) * rank + i.min(j)] = curvature,
        )?;
        let gradient = memory::copied(&gradient);
        Ok(Model { gradient, hessian })
    }

    fn trial(&mut self, to: Move<'_>) -> Result<f64, Error> {
        self.trial.clear();
        to.for_each(|i, value| {
            self.trial.push((i, value));
            self.inputs[i] = N::from(value);
        });
        self.trial_value = self.f.call(&self.inputs).re();
        self.calls += 1;
        to.for_each(|i, _| self.inputs[i] = N::from(self.x[i]));
        Ok(self.trial_value)
    }

    fn call(&mut self, x: &[f64]) -> Result<f64, Error> {
        self.calls += 1;
        Ok(self.f.on_constants(x))
    }

    fn accept(&mut self) -> Result<f64, Error> {
        for &(i, value) in &self.trial {
            self.x[i] = value;
            self.inputs[i] = N::from(value);
        }
        self.sweep = None;
        self.value = self.trial_value;
        Ok(self.value)
    }

    fn gradient(&mut self) -> Result<Vec<f64>, Abort> {
        Ok(self.sweep()?.0.clone())
    }

    fn diagonal(&mut self) -> Result<Vec<f64>, Abort> {
        Ok(self.sweep()?.1.clone())
    }

    fn product(&mut self, v: &[f64]) -> Result<Vec<f64>, Abort> {
        // Column d is v, and shares each call with a block of unit vectors.
        let (dimension, along) = (v.len(), Basis::fresh(vec![v.to_vec()]));
        let mut product = vec![0.0; dimension];
        self.run(
            &|k, visit| {
                if k == dimension {
                    along.for_each_entry(0, visit)
                } else {
                    visit(k, 1.0)
                }
            },
            blocks(dimension, N::LANES - 1).map(|left| TileCall {
                left,
                right: dimension..dimension + 1,
            }),
            &mut |_, _| (),
            &mut |i, j, curvature| {
                if i == dimension && j < dimension {
                    product[j] = curvature;
                }
            },
        )?;
        Ok(product)
    }

    fn curvature_floor(&mut self) -> Result<Option<Vec<f64>>, Error> {
        Ok(None)
    }

    fn underflows(&mut self) -> Result<Vec<f64>, Error> {
        Ok(vec![0.0; self.x.len()])
    }

    fn costs(&mut self, _: ThinIterations) -> Result<Costs, Error> {
        Ok(cost::direct(self.x.len(), N::LANES, Self::WIDTH))
    }

    fn dropped_curvature(&self) -> bool {
        self.dropped_curvature
    }

    fn calls(&self) -> usize {
        self.calls
    }
}
