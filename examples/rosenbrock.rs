//! The smallest whole program.

fn rosenbrock<D: sgn::Real>(x: &[D]) -> D {
    (x[1] - x[0] * x[0]).powi(2) * 100.0 + (x[0] - 1.0).powi(2)
}

fn main() -> Result<(), sgn::Error> {
    let solution = sgn::minimize(rosenbrock, [-1.2, 1.0], sgn::Options::default())?;
    println!("{solution}");
    Ok(())
}
