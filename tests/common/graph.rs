//! Test problems that are stored as graphs of operations. `docs/architecture.md` gives the format.

use std::path::Path;

use sgn::{Options, Real};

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
}

impl Graph {
    /// Reads a problem that has no constraints but bounds.
    pub fn read(path: &Path) -> Self {
        let mut graph = Self::default();
        for line in std::fs::read_to_string(path).unwrap().lines() {
            let words: Vec<&str> = line.split(' ').collect();
            let number = |k: usize| words[k].parse::<f64>().unwrap();
            let node = |k: usize| words[k].parse::<usize>().unwrap();
            let numbers = || (1..words.len()).map(number).collect();
            match words[0] {
                "problem" => assert_eq!(words[3], "0", "{line} has constraints"),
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
        graph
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
        let mut v = x.to_vec();
        for node in &self.nodes {
            v.push(match *node {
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
        v[self.objective]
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
