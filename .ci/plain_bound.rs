//! An objective with exactly the bound `D: DualNum`, on both engines and every sketch.

use num_dual::DualNum;
use sgn::{Direct, Options, Sketch};

fn f<D: DualNum>(x: &[D]) -> D {
    x.iter().map(|v| v.cosh()).sum::<D>() + (x[0].clone() - &x[1]).powi(2)
}

fn main() -> Result<(), sgn::Error> {
    let sketches = [
        Sketch::Auto,
        Sketch::Full,
        Sketch::Coordinates(1),
        Sketch::Gaussian(2),
        Sketch::Importance(1),
        Sketch::Weighted(2, vec![1.0, 2.0, 3.0]),
        Sketch::SparseSign(2),
        Sketch::Whitened(2),
        Sketch::custom(1, |seed, x, s| s[seed as usize % x.len()] = 1.0),
    ];
    let start = vec![1.0, -2.0, 3.0];
    for sketch in sketches {
        let options = Options::default().sketch(sketch).seed(7);
        let solutions = [
            sgn::minimize(f, [1.0, -2.0, 3.0], options.clone())?,
            sgn::minimize(|x| f(x), &start, options.clone())?,
            sgn::minimize(f, &start[..], options.engine(Direct))?,
        ];
        for solution in solutions {
            assert!(solution.converged() && (solution.value - 3.0).abs() < 1e-12, "{solution}");
        }
    }
    println!("Both engines solve it under every sketch.");
    Ok(())
}
