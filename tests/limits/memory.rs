//! A run takes the memory that it needs, and is refused before it takes too much.

#[allow(dead_code)]
#[path = "../../examples/common/memory.rs"]
mod resident;

use crate::common::sums::dense_square_of_sum;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use sgn::{Direct, Error, Options, Real, Sketch, Solver};

use crate::in_own_process;

#[test]
#[cfg(target_os = "linux")]
fn small_solvers_stay_small() {
    fn fit<D: Real>(x: &[D]) -> D {
        let entry = |i: usize, j: usize| ((20 * i + j) as f64).powi(2).sin();
        let score = |i: usize| (0..20).map(|j| x[j] * entry(i, j)).sum::<D>();
        (0..300).map(|i| sgn::math::softplus(score(i))).sum()
    }
    in_own_process("memory::small_solvers_stay_small", &[], || {
        let start = || {
            let mut solver = Solver::new(fit, [0.0; 20], Options::default()).unwrap();
            assert!(solver.step());
            solver
        };
        let (_first, before) = (start(), resident::status_bytes("VmRSS:").unwrap());
        let _others: Vec<Solver> = (0..50).map(|_| start()).collect();
        let taken = resident::status_bytes("VmRSS:").unwrap() - before;
        println!("50 solvers take {taken} bytes");
        assert!(taken < 25_000_000);
    });
}

/// A chain with one wide sum, which makes H dense.
fn dense_row<D: Real>(x: &[D]) -> D {
    let size = x.len() as f64;
    let error = |(i, &x): (usize, &D)| x - (i as f64 / size + (i as f64).powi(2).sin());
    let errors: Vec<D> = x.iter().enumerate().map(error).collect();
    let steps = errors.windows(2).map(|pair| (pair[1] - pair[0]).powi(2));
    steps.sum::<D>() + errors.iter().copied().sum::<D>().powi(2)
}

#[test]
fn a_hessian_is_refused_if_its_copies_would_not_fit() {
    fn filled<D: Real>(x: &[D]) -> D {
        dense_row(x) + dense_square_of_sum(x)
    }
    in_own_process(
        "memory::a_hessian_is_refused_if_its_copies_would_not_fit",
        &[],
        || {
            let start = vec![0.0; 16_000];
            for sketch in [Sketch::Full, Sketch::Coordinates(16_000)] {
                let options = Options::default().sketch(sketch);
                for result in [
                    sgn::minimize(filled, &start, options.clone()),
                    sgn::minimize(filled, &start, options.engine(Direct)),
                ] {
                    assert!(
                        matches!(result, Err(Error::MatrixTooLarge { .. })),
                        "{result:?}"
                    );
                }
            }
            assert!(resident::peak_bytes().is_none_or(|peak| peak < 1 << 30));
        },
    );
}

#[test]
fn a_hessian_that_is_not_factored_may_be_larger() {
    let hessian = sgn::hessian(dense_row, vec![0.0; 10_400], sgn::Traced).unwrap();
    assert_eq!(
        [hessian[(7, 7)], hessian[(7, 8)], hessian[(7, 10_399)]],
        [6.0, 0.0, 2.0]
    );
}

/// Counts the calls that each thread makes.
struct CountingAllocator;

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

// SAFETY: every call is passed on as it is.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

#[test]
fn a_newton_iteration_of_a_small_fit_allocates_nothing_and_a_fit_does_not_depend_on_the_last() {
    fn fit<D: Real>(p: &[D], rate: f64) -> D {
        let count = |t: f64| 9.0 * (-rate * t).exp() + (40.0 * t).sin().abs();
        let loss = |t: f64| (p[0] - p[1] * t).exp() - (p[0] - p[1] * t) * count(t);
        (0..30).map(|k| loss(0.1 * f64::from(k))).sum()
    }
    let solve = |rate: f64| {
        let mut solver = Solver::new(|p| fit(p, rate), [4.0, 0.0], Options::default()).unwrap();
        let mut counts = Vec::with_capacity(100);
        while let before = ALLOCATIONS.get()
            && solver.step()
        {
            counts.push(ALLOCATIONS.get() - before);
        }
        (solver.finish().x, counts)
    };
    let (first, _) = solve(1.0);
    solve(0.4);
    let (again, counts) = solve(1.0);
    assert_eq!(again, first);
    // The first one prices H, and the last one holds the check.
    assert!(
        counts.len() > 4 && counts[1..counts.len() - 1].iter().all(|&count| count == 0),
        "{counts:?}"
    );
}

#[test]
fn a_compiled_gradient_allocates_nothing() {
    type Model = fn(&[sgn::Tracer]) -> sgn::Tracer;
    fn regression<D: Real>(w: &[D], rows: u32) -> D {
        let margin = |i: u32| {
            (0..)
                .zip(w)
                .map(|(j, &w)| w * f64::from(i * 31 + j * j).sin())
                .sum::<D>()
        };
        (0..rows).map(|i| sgn::math::softplus(margin(i))).sum()
    }
    fn recurrence<D: Real>(p: &[D]) -> D {
        let step = |(state, sum): (D, D), k: u32| {
            (
                state.tanh() * p[0] + p[1] * f64::from(k).sin(),
                sum + state * state,
            )
        };
        (0..3000).fold((p[2], D::from(0.0)), step).1
    }
    fn chain<D: Real>(x: &[D]) -> D {
        x.windows(2)
            .map(|x| (x[1] - x[0] * x[0]).powi(2) + x[0].cos())
            .sum()
    }
    fn tangle<D: Real>(x: &[D]) -> D {
        let step = |sum: D, k: usize| match k * k % 7 {
            0 | 1 => sum.sin() + x[k % x.len()],
            2 => sum * x[k * k % x.len()],
            _ => (sum - x[k / 3 % x.len()]).atan(),
        };
        (0..x.len() * 9).fold(x[0], step)
    }
    let models: [(Model, usize); 8] = [
        (|w| regression(w, 3), 10),
        (|w| regression(w, 1000), 20),
        (|w| regression(w, 100_000), 8),
        (recurrence, 3),
        (chain, 10),
        (chain, 200_000),
        (tangle, 3),
        (tangle, 200),
    ];
    for (k, (f, size)) in models.into_iter().enumerate() {
        let (mut x, mut gradient) = (vec![0.1; size], vec![0.0; size]);
        let (mut compiled, before) = (sgn::Compiled::new(f, &x).unwrap(), ALLOCATIONS.get());
        for step in 0..40 {
            x[step % size] += 0.01;
            assert!(
                compiled
                    .value_and_gradient(&x, &mut gradient)
                    .unwrap()
                    .is_finite()
            );
        }
        assert_eq!(ALLOCATIONS.get(), before, "model {k}");
    }
}
