//! AC optimal power flow in polar form: the cheapest generation that a grid can deliver.
//!
//! The variables are each bus's voltage angle, then each bus's voltage magnitude, then each generator's real
//! power, and then its reactive power. Powers are per unit, which is the grid's base.
#![allow(
    dead_code,
    reason = "the example, the tests and the benchmark each use a part"
)]

use sgn::{Constraint, Options, Real};

pub struct Bus {
    /// The real and the reactive power that it draws, and that its shunt does at a voltage of 1.
    pub demand: [f64; 2],
    pub shunt: [f64; 2],
    pub voltages: [f64; 2],
}

pub struct Generator {
    pub bus: usize,
    /// The ranges of its real and its reactive power.
    pub real: [f64; 2],
    pub reactive: [f64; 2],
    /// The cost is the first times P², plus the second times P, plus the third.
    pub cost: [f64; 3],
}

/// A line or a transformer, in the π model.
pub struct Branch {
    pub ends: [usize; 2],
    pub resistance: f64,
    pub reactance: f64,
    pub charging: f64,
    /// The most apparent power at either end.
    pub rating: f64,
    pub tap: f64,
    /// In radians, like the range of the difference of the two angles.
    pub shift: f64,
    pub angles: [f64; 2],
}

pub struct Grid {
    pub buses: Vec<Bus>,
    pub generators: Vec<Generator>,
    pub branches: Vec<Branch>,
    /// The bus whose angle is 0.
    pub reference: usize,
    /// In MVA.
    pub base: f64,
}

/// The next line that is no comment, with its number. It must have `N` numbers.
fn numbers<'a, const N: usize>(
    lines: &mut impl Iterator<Item = (usize, &'a str)>,
    what: &str,
) -> Result<(usize, [f64; N]), String> {
    let (line, text) = lines.next().ok_or(format!("the file ends before {what}"))?;
    let parse = |word: &str| word.parse().ok().filter(|number: &f64| number.is_finite());
    let found: Option<Vec<f64>> = text.split_whitespace().map(parse).collect();
    let numbers = found.and_then(|found| found.try_into().ok());
    Ok((
        line,
        numbers.ok_or(format!(
            "line {line} must be {N} finite numbers, for {what}"
        ))?,
    ))
}

fn index(line: usize, number: f64, count: f64) -> Result<usize, String> {
    let is_valid = number.fract() == 0.0 && (0.0..count).contains(&number);
    is_valid.then_some(number as usize).ok_or(format!(
        "line {line} has {number} in place of a whole number below {count}"
    ))
}

impl Grid {
    /// Reads the format that `power_grid --help` describes.
    pub fn parse(text: &str) -> Result<Self, String> {
        let is_data = |(_, line): &(usize, &str)| !line.trim().is_empty() && !line.starts_with('#');
        let lines = &mut (1..).zip(text.lines()).filter(is_data);
        let (line, [buses, generators, branches, reference, base]) = numbers(lines, "the sizes")?;
        if base <= 0.0 {
            return Err(format!(
                "line {line} has a base of {base} MVA, which must be positive"
            ));
        }
        let count = |number| index(line, number, f64::from(u32::MAX));
        let mut grid = Self {
            buses: Vec::new(),
            generators: Vec::new(),
            branches: Vec::new(),
            reference: index(line, reference, buses)?,
            base,
        };
        for _ in 0..count(buses)? {
            let (_, [p, q, conductance, susceptance, low, high]) = numbers(lines, "a bus")?;
            grid.buses.push(Bus {
                demand: [p / base, q / base],
                shunt: [conductance / base, -susceptance / base],
                voltages: [low, high],
            });
        }
        for _ in 0..count(generators)? {
            let (line, [bus, p_low, p_high, q_low, q_high, c2, c1, c0]) =
                numbers(lines, "a generator")?;
            grid.generators.push(Generator {
                bus: index(line, bus, buses)?,
                real: [p_low / base, p_high / base],
                reactive: [q_low / base, q_high / base],
                cost: [c2 * base * base, c1 * base, c0],
            });
        }
        for _ in 0..count(branches)? {
            let (
                line,
                [
                    from,
                    to,
                    resistance,
                    reactance,
                    charging,
                    rating,
                    tap,
                    shift,
                    low,
                    high,
                ],
            ) = numbers(lines, "a branch")?;
            if tap <= 0.0 || (resistance, reactance) == (0.0, 0.0) {
                return Err(format!(
                    "line {line} needs a positive tap, and an impedance that is not 0"
                ));
            }
            grid.branches.push(Branch {
                ends: [index(line, from, buses)?, index(line, to, buses)?],
                resistance,
                reactance,
                charging,
                rating: rating / base,
                tap,
                shift: shift.to_radians(),
                angles: [low, high].map(f64::to_radians),
            });
        }
        match lines.next() {
            Some((line, _)) => Err(format!("line {line} is past the sizes of the first line")),
            None => Ok(grid),
        }
    }

    /// The angles, the magnitudes, and the generators' real and reactive power.
    pub fn split<'x, D>(&self, x: &'x [D]) -> [&'x [D]; 4] {
        let (voltages, powers) = x.split_at(2 * self.buses.len());
        let ((angles, magnitudes), (real, reactive)) = (
            voltages.split_at(self.buses.len()),
            powers.split_at(self.generators.len()),
        );
        [angles, magnitudes, real, reactive]
    }

    /// The lower and the upper bound of each variable.
    pub fn ranges(&self) -> Vec<[f64; 2]> {
        let angle = |bus| {
            if bus == self.reference {
                [0.0; 2]
            } else {
                [f64::NEG_INFINITY, f64::INFINITY]
            }
        };
        let angles = (0..self.buses.len()).map(angle);
        (angles.chain(self.buses.iter().map(|bus| bus.voltages)))
            .chain(self.generators.iter().map(|generator| generator.real))
            .chain(self.generators.iter().map(|generator| generator.reactive))
            .collect()
    }

    pub fn options(&self) -> Options {
        let (lower, upper): (Vec<f64>, Vec<f64>) =
            self.ranges().iter().map(|&[a, b]| (a, b)).unzip();
        Options::default().bounds(&lower, &upper)
    }

    /// All voltages are 1 at the angle 0, and each generator is in the middle of its range.
    pub fn flat_start(&self) -> Vec<f64> {
        let buses = self.buses.len();
        let middle = |&[low, high]: &[f64; 2]| low.midpoint(high);
        let powers: Vec<f64> = self.ranges()[2 * buses..].iter().map(middle).collect();
        [vec![0.0; buses], vec![1.0; buses], powers].concat()
    }

    pub fn cost<D: Real>(&self, x: &[D]) -> D {
        let cost = |(&p, Generator { cost, .. }): (&D, &Generator)| {
            p * p * cost[0] + p * cost[1] + cost[2]
        };
        self.split(x)[2]
            .iter()
            .zip(&self.generators)
            .map(cost)
            .sum()
    }

    /// The real power of each bus balances, and then its reactive power. Then come each branch's
    /// ratings at its two ends, and its range of angles.
    pub fn constraints<D: Real>(&self, x: &[D]) -> Vec<Constraint<D>> {
        let [angles, magnitudes, real, reactive] = self.split(x);
        let squares: Vec<D> = magnitudes.iter().map(|&v| v * v).collect();
        let shunt = |(bus, &square): (&Bus, &D)| bus.shunt.map(|own| square * own);
        let mut outflows: Vec<[D; 2]> = self.buses.iter().zip(&squares).map(shunt).collect();
        let mut of_branches = Vec::with_capacity(3 * self.branches.len());
        for branch in &self.branches {
            let ([from, to], impedance) = (
                branch.ends,
                branch.resistance.powi(2) + branch.reactance.powi(2),
            );
            let (g, b) = (branch.resistance / impedance, -branch.reactance / impedance);
            let (difference, product) = (
                angles[from] - angles[to],
                magnitudes[from] * magnitudes[to] / branch.tap,
            );
            let phase = difference - branch.shift;
            let (cos, sin) = (product * phase.cos(), product * phase.sin());
            for (bus, side, ratio) in [(from, 1.0, branch.tap.powi(-2)), (to, -1.0, 1.0)] {
                let p = squares[bus] * (g * ratio) - cos * g - sin * (side * b);
                let q = squares[bus] * (-(b + 0.5 * branch.charging) * ratio) + cos * b
                    - sin * (side * g);
                outflows[bus] = [outflows[bus][0] + p, outflows[bus][1] + q];
                of_branches.push(Constraint::at_most(p * p + q * q, branch.rating.powi(2)));
            }
            of_branches.push(Constraint::between(
                difference,
                branch.angles[0],
                branch.angles[1],
            ));
        }
        for (k, &Generator { bus, .. }) in self.generators.iter().enumerate() {
            outflows[bus] = [outflows[bus][0] - real[k], outflows[bus][1] - reactive[k]];
        }
        let balances = [0, 1].into_iter().flat_map(|part| {
            let buses = self.buses.iter().zip(&outflows);
            buses.map(move |(bus, outflow)| Constraint::equal(outflow[part], -bus.demand[part]))
        });
        balances.chain(of_branches).collect()
    }
}
