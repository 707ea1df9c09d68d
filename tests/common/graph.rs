//! Test problems that are stored as graphs of operations. `docs/architecture.md` gives the format.

use std::path::Path;

use sgn::{Constraint, Options, Real};

#[derive(Clone, Copy)]
enum Unary {
    Abs,
    Sqrt,
    Exp,
    Log,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
}

enum Node {
    Sum(f64, Vec<(f64, usize)>),
    Mul(usize, usize),
    Div(usize, usize),
    Pow(usize, usize),
    Atan2(usize, usize),
    ConstantPower(usize, f64),
    If(usize, usize, usize),
    Unary(Unary, usize),
}

#[derive(Default)]
pub struct Graph {
    pub start: Vec<f64>,
    /// f at the start.
    pub start_value: f64,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    nodes: Vec<Node>,
    objective: usize,
    /// The node of each constraint, with its limits.
    pub limits: Vec<(usize, f64, f64)>,
    /// For each node, whether the objective reads it, and whether a constraint does.
    readers: Vec<[bool; 2]>,
}

impl Graph {
    pub fn read(path: &Path) -> Self {
        let mut graph = Self::default();
        for line in std::fs::read_to_string(path).unwrap().lines() {
            let words: Vec<&str> = line.split(' ').collect();
            let number = |k: usize| words[k].parse::<f64>().unwrap();
            let node = |k: usize| words[k].parse::<usize>().unwrap();
            let numbers = || (1..words.len()).map(number).collect();
            match words[0] {
                "problem" => (),
                "constraint" => graph.limits.push((node(1), number(2), number(3))),
                "f0" => graph.start_value = number(1),
                "x0" => graph.start = numbers(),
                "lower" => graph.lower = numbers(),
                "upper" => graph.upper = numbers(),
                "objective" => graph.objective = node(1),
                name => graph.nodes.push(match name {
                    "sum" => {
                        let terms = (2..words.len())
                            .step_by(2)
                            .map(|k| (number(k), node(k + 1)));
                        Node::Sum(number(1), terms.collect())
                    }
                    "mul" => Node::Mul(node(1), node(2)),
                    "div" => Node::Div(node(1), node(2)),
                    "pow" => Node::Pow(node(1), node(2)),
                    "atan2" => Node::Atan2(node(1), node(2)),
                    "powk" => Node::ConstantPower(node(1), number(2)),
                    "if" => Node::If(node(1), node(2), node(3)),
                    _ => Node::Unary(Unary::named(name), node(1)),
                }),
            }
        }
        graph.find_readers();
        graph
    }

    fn find_readers(&mut self) {
        let size = self.start.len();
        let mut readers = vec![[false; 2]; size + self.nodes.len()];
        readers[self.objective][0] = true;
        self.limits
            .iter()
            .for_each(|limit| readers[limit.0][1] = true);
        for (k, node) in self.nodes.iter().enumerate().rev() {
            let operands = match *node {
                Node::Sum(_, ref terms) => terms.iter().map(|term| term.1).collect(),
                Node::Mul(a, b) | Node::Div(a, b) | Node::Pow(a, b) | Node::Atan2(a, b) => {
                    vec![a, b]
                }
                Node::ConstantPower(a, _) | Node::Unary(_, a) => vec![a],
                Node::If(condition, a, b) => vec![condition, a, b],
            };
            for a in operands {
                readers[a] = [0, 1].map(|part| readers[a][part] || readers[size + k][part]);
            }
        }
        self.readers = readers.split_off(size);
    }

    /// The defaults, with the problem's bounds if it has any.
    pub fn options(&self) -> Options {
        match self
            .lower
            .iter()
            .chain(&self.upper)
            .any(|end| end.is_finite())
        {
            true => Options::default().bounds(&self.lower, &self.upper),
            false => Options::default(),
        }
    }

    pub fn value<D: Real>(&self, x: &[D]) -> D {
        self.evaluate(x, 0)[self.objective]
    }

    /// The values of the constraints.
    pub fn rows<D: Real>(&self, x: &[D]) -> Vec<D> {
        let v = self.evaluate(x, 1);
        self.limits.iter().map(|limit| v[limit.0]).collect()
    }

    pub fn constraints<D: Real>(&self, x: &[D]) -> Vec<Constraint<D>> {
        let rows = self.rows(x).into_iter().zip(&self.limits);
        rows.map(|(value, &(_, lower, upper))| Constraint::between(value, lower, upper))
            .collect()
    }

    /// The nodes that the objective reads, for `part` 0, or the constraints.
    fn evaluate<D: Real>(&self, x: &[D], part: usize) -> Vec<D> {
        let mut v: Vec<D> = Vec::with_capacity(x.len() + self.nodes.len());
        v.extend(x);
        for (node, readers) in self.nodes.iter().zip(&self.readers) {
            v.push(match *node {
                _ if !readers[part] => D::zero(),
                Node::Sum(constant, ref terms) => {
                    terms.iter().map(|&(weight, a)| v[a] * weight).sum::<D>() + constant
                }
                Node::Mul(a, b) => v[a] * v[b],
                Node::Div(a, b) => v[a] / v[b],
                Node::Pow(a, b) => v[a].powd(v[b]),
                Node::Atan2(a, b) => v[a].atan2(v[b]),
                Node::ConstantPower(a, exponent) => v[a].powf(exponent),
                Node::If(condition, a, b) => v[if v[condition] > 0.0 { a } else { b }],
                Node::Unary(function, a) => function.of(v[a]),
            });
        }
        v
    }
}

impl Unary {
    fn named(name: &str) -> Self {
        match name {
            "abs" => Self::Abs,
            "sqrt" => Self::Sqrt,
            "exp" => Self::Exp,
            "log" => Self::Log,
            "sin" => Self::Sin,
            "cos" => Self::Cos,
            "tan" => Self::Tan,
            "asin" => Self::Asin,
            "acos" => Self::Acos,
            "atan" => Self::Atan,
            "sinh" => Self::Sinh,
            "cosh" => Self::Cosh,
            "tanh" => Self::Tanh,
            _ => panic!("there is no operation `{name}`"),
        }
    }

    fn of<D: Real>(self, a: D) -> D {
        match self {
            Self::Abs => a.abs(),
            Self::Sqrt => a.sqrt(),
            Self::Exp => a.exp(),
            Self::Log => a.ln(),
            Self::Sin => a.sin(),
            Self::Cos => a.cos(),
            Self::Tan => a.tan(),
            Self::Asin => a.asin(),
            Self::Acos => a.acos(),
            Self::Atan => a.atan(),
            Self::Sinh => a.sinh(),
            Self::Cosh => a.cosh(),
            Self::Tanh => a.tanh(),
        }
    }
}
