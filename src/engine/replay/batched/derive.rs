//! Differentiates a template once, for all its instances: adjoints backwards, and sparse
//! tangents forwards.

use super::code::Code;
use super::formula::{Expression, Formula};
use super::template::{ONE, Template, TemplateNode};
use crate::engine::ops::{Op, Symbol, Symbols};
use crate::engine::replay::structure::Map;
use crate::subspace::Matrix;

/// What a code gives for each instance.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Quantity {
    /// The term, or the two sides of the guard.
    Value,
    /// The derivative by each input, then the term.
    Gradient,
    /// The gradient, then the template's entries of a matrix.
    Model(Matrix),
    /// For each input, its part of a matrix times the first direction.
    Product(Matrix),
    /// For each input, its part of the diagonal.
    Diagonal,
    /// For each input, its paths to a slope that has underflowed.
    Underflows,
    /// The second partial at each of the template's floor edges.
    Floor,
    /// Every second partial by one edge, finite or not.
    SecondPartials,
}

impl Quantity {
    pub(super) const COUNT: usize = 10;

    pub(super) fn number(self) -> usize {
        match self {
            Self::Value => 0,
            Self::Gradient => 1,
            Self::Diagonal => 2,
            Self::Underflows => 3,
            Self::Floor => 4,
            Self::SecondPartials => 5,
            Self::Model(matrix) => 6 + usize::from(matrix == Matrix::Hessian),
            Self::Product(matrix) => 8 + usize::from(matrix == Matrix::Hessian),
        }
    }
}

/// How a code treats numbers that are not finite. A result that is finite either way is the same.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum NonFinite {
    /// The fast way.
    Propagate,
    /// By the rule for 0·∞, which [`crate::engine::ops::Jet`]'s module states.
    Zero,
}

/// Computes the fast way, and again by the rule for 0·∞ unless the result passes `check`.
pub(super) fn zeroing_if_needed<T>(
    mut compute: impl FnMut(NonFinite) -> T,
    check: impl Fn(&mut T) -> bool,
) -> T {
    let mut result = compute(NonFinite::Propagate);
    if !check(&mut result) {
        drop(result);
        result = compute(NonFinite::Zero);
        check(&mut result);
    }
    result
}

/// An edge's derivatives: of its node by its source.
#[derive(Clone, Copy, Default)]
struct Partials {
    slope: Symbol,
    second: Symbol,
    /// The mixed derivative, at a node's first edge.
    mixed: Symbol,
}

pub(super) struct Derivation<'a> {
    /// The scale and the offset of each edge.
    constants: Vec<Expression>,
    /// The factor on every term.
    scale: f64,
    template: &'a Template,
    non_finite: NonFinite,
    formula: Formula,
    values: Vec<Option<Symbol>>,
    partials: Vec<Partials>,
}

impl<'a> Derivation<'a> {
    /// Writes the value and the slopes of every node.
    pub(super) fn new(
        template: &'a Template,
        constants: Vec<Expression>,
        scale: f64,
        non_finite: NonFinite,
    ) -> Self {
        let mut derivation = Self {
            constants,
            scale,
            template,
            non_finite,
            formula: Formula::default(),
            values: vec![None; template.slots],
            partials: vec![Partials::default(); template.edges.len()],
        };
        derivation.values[usize::from(ONE)] = Some(derivation.formula.constant(1.0));
        for &k in &template.order {
            derivation.evaluate(&template.nodes[k]);
        }
        derivation
    }

    fn source(&self, edge: usize) -> usize {
        usize::from(self.template.edges[edge].slot)
    }

    /// The scale of an edge, and scale · source + offset.
    fn read(&mut self, edge: usize) -> (Symbol, Symbol) {
        let (slot, formula) = (self.source(edge), &mut self.formula);
        let mut inputs = self.template.inputs.iter();
        let source = *self.values[slot].get_or_insert_with(|| {
            let input = inputs.position(|input| usize::from(input.slot) == slot);
            formula.push(Expression::Input(0, input.unwrap_or_default()))
        });
        let [scale, offset] = [0, 1].map(|k| match self.constants[2 * edge + k] {
            Expression::Constant(value) => formula.constant(value),
            parameter => formula.push(parameter),
        });
        let product = formula.mul(scale, source);
        (scale, formula.add(product, offset))
    }

    fn evaluate(&mut self, node: &TemplateNode) {
        let mut value = None;
        if node.op == Op::Sum {
            for edge in node.edges.clone() {
                let (scale, term) = self.read(edge);
                self.partials[edge].slope = scale;
                self.formula.accumulate(&mut value, term);
            }
        } else {
            let operands: Vec<(Symbol, Symbol)> =
                node.edges.clone().map(|k| self.read(k)).collect();
            let [(first, a), (last, b)] = [operands[0], operands[operands.len() - 1]];
            let formula = &mut self.formula;
            // A polynomial written out would keep its partials where it has overflowed.
            let written_out = (self.non_finite == NonFinite::Propagate)
                .then(|| node.op.symbolic(formula, [a, b]));
            let jet = written_out
                .flatten()
                .unwrap_or_else(|| formula.apply(node.op, a, b));
            value = Some(jet[0]);
            let mut twice = |part: Symbol, left: Symbol, right: Symbol| {
                let once = formula.mul(part, left);
                (once, formula.mul(once, right))
            };
            let mixed = twice(jet[5], first, last).1;
            for (k, (edge, (scale, _))) in node.varying().zip(operands).enumerate() {
                self.partials[edge] = Partials {
                    slope: twice(jet[1 + 2 * k], scale, scale).0,
                    second: twice(jet[2 + 2 * k], scale, scale).1,
                    mixed,
                };
            }
        }
        self.values[usize::from(node.slot)] = value;
    }

    fn finite(&mut self, id: Symbol) -> Symbol {
        match self.non_finite {
            NonFinite::Propagate => id,
            NonFinite::Zero => self.formula.push(Expression::Map(Map::FiniteOrZero, id)),
        }
    }

    /// Passes a number for each slot back to the inputs: each edge adds what `along` makes
    /// of its node's number.
    fn pass_back(
        &mut self,
        root: Symbol,
        mut along: impl FnMut(&mut Self, &TemplateNode, usize, Symbol) -> Symbol,
    ) -> Vec<Symbol> {
        let mut sums = vec![None; self.template.slots];
        sums[self.source(0)] = Some(root);
        for node in self.template.active_backwards() {
            let above = sums[usize::from(node.slot)].unwrap_or(root);
            for edge in node.varying() {
                let (source, term) = (self.source(edge), along(self, node, edge, above));
                self.formula.accumulate(&mut sums[source], term);
            }
        }
        let zero = self.formula.constant(-0.0);
        let inputs = self.template.inputs.iter();
        inputs
            .map(|input| sums[usize::from(input.slot)].unwrap_or(zero))
            .collect()
    }

    /// The derivative of f by each input. Multiplies the second partials by their nodes' adjoints.
    fn adjoints(&mut self) -> Vec<Symbol> {
        let (adjoint, _) = self.read(0);
        let root = self.formula.scaled(self.scale, adjoint);
        self.pass_back(root, |this, _, edge, adjoint| {
            let (own, formula) = (&mut this.partials[edge], &mut this.formula);
            own.second = formula.mul(adjoint, own.second);
            own.mixed = formula.mul(adjoint, own.mixed);
            formula.mul(adjoint, own.slope)
        })
    }

    /// For each slot, its derivative by each input that it reads.
    fn tangents(&mut self) -> Vec<Vec<(usize, Symbol)>> {
        let (template, one) = (self.template, self.formula.constant(1.0));
        let mut tangents = vec![Vec::new(); template.slots];
        for (k, input) in template.inputs.iter().enumerate() {
            tangents[usize::from(input.slot)] = vec![(k, one)];
        }
        for node in template.order.iter().map(|&k| &template.nodes[k]) {
            let mut sums = vec![None; template.inputs.len()];
            for edge in node.varying() {
                let slope = self.finite(self.partials[edge].slope);
                for &(input, tangent) in &tangents[self.source(edge)] {
                    let term = self.formula.mul(slope, tangent);
                    self.formula.accumulate(&mut sums[input], term);
                }
            }
            let present = sums.into_iter().enumerate();
            tangents[usize::from(node.slot)] =
                present.filter_map(|(k, sum)| Some((k, sum?))).collect();
        }
        tangents
    }

    /// For each slot, its derivative along the direction that is source number `direction`.
    fn along(&mut self, direction: usize) -> Vec<Symbol> {
        let (template, zero) = (self.template, self.formula.constant(-0.0));
        let mut tangents = vec![zero; template.slots];
        for (k, input) in template.inputs.iter().enumerate() {
            tangents[usize::from(input.slot)] = self.formula.push(Expression::Input(direction, k));
        }
        for node in template.order.iter().map(|&k| &template.nodes[k]) {
            let mut sum = zero;
            for edge in node.varying() {
                let tangent = tangents[self.source(edge)];
                if tangent != zero {
                    let slope = self.finite(self.partials[edge].slope);
                    let term = self.formula.mul(slope, tangent);
                    sum = self.formula.add(sum, term);
                }
            }
            tangents[usize::from(node.slot)] = sum;
        }
        tangents
    }

    /// Differentiates the adjoints along the first direction.
    fn product(&mut self, matrix: Matrix) -> Vec<Symbol> {
        let (tangents, zero) = (self.along(1), self.formula.constant(-0.0));
        self.pass_back(zero, |this, node, edge, above| {
            let mut terms = vec![(this.partials[edge].slope, above)];
            for (j, k) in node
                .second_partials(matrix)
                .filter(|&(j, k)| j == edge || k == edge)
            {
                terms.push((this.second((j, k)), tangents[this.source(j + k - edge)]));
            }
            terms.retain(|term| term.1 != zero);
            terms.into_iter().fold(zero, |sum, (factor, change)| {
                let factor = this.finite(factor);
                let term = this.formula.mul(factor, change);
                this.formula.add(sum, term)
            })
        })
    }

    fn second(&self, (j, k): (usize, usize)) -> Symbol {
        if j == k {
            self.partials[j].second
        } else {
            self.partials[j].mixed
        }
    }

    fn hessian(&mut self, matrix: Matrix) -> Vec<Symbol> {
        let (template, tangents) = (self.template, self.tangents());
        let size = template.inputs.len();
        let mut sums = vec![None; size * size];
        for (j, k) in template.second_partials(matrix) {
            let second = self.finite(self.second((j, k)));
            let (left, right) = (&tangents[self.source(j)], &tangents[self.source(k)]);
            for &(p, left) in left {
                let left = self.formula.mul(second, left);
                for &(q, right) in right.iter().filter(|(q, _)| j != k || *q <= p) {
                    let mut term = self.formula.mul(left, right);
                    if j != k && p == q {
                        term = self.formula.scaled(2.0, term);
                    }
                    self.formula
                        .accumulate(&mut sums[p.max(q) * size + p.min(q)], term);
                }
            }
        }
        let (entries, zero) = (template.entries.iter(), self.formula.constant(0.0));
        entries
            .map(|(p, q)| sums[p * size + q].unwrap_or(zero))
            .collect()
    }

    fn diagonal(&mut self) -> Vec<Symbol> {
        let zero = self.formula.constant(-0.0);
        self.pass_back(zero, |this, node, edge, above| {
            let Partials { slope, second, .. } = this.partials[edge];
            let (slope, second) = (this.finite(slope), this.finite(second));
            let formula = &mut this.formula;
            let own = match node.op {
                Op::Sum => zero,
                op => formula.push(Expression::Map(Map::in_diagonal(op), second)),
            };
            let once = formula.mul(above, slope);
            let passed = formula.mul(once, slope);
            formula.add(passed, own)
        })
    }

    fn underflows(&mut self) -> Vec<Symbol> {
        let zero = self.formula.constant(-0.0);
        self.pass_back(zero, |this, node, edge, above| {
            let Some(map) = Map::in_underflows(node.op) else {
                return above;
            };
            let own = this
                .formula
                .push(Expression::Map(map, this.partials[edge].slope));
            this.formula.add(above, own)
        })
    }

    pub(super) fn code(mut self, quantity: Quantity) -> Code {
        let (template, adjoints) = (self.template, self.adjoints());
        let outputs = match quantity {
            Quantity::Value => (0..template.role.sides())
                .map(|edge| self.read(edge).1)
                .collect(),
            Quantity::Gradient => [adjoints, vec![self.read(0).1]].concat(),
            Quantity::Model(matrix) => [adjoints, self.hessian(matrix)].concat(),
            Quantity::Product(matrix) => self.product(matrix),
            Quantity::Diagonal => self.diagonal(),
            Quantity::Underflows => self.underflows(),
            Quantity::Floor => template
                .floor_edges()
                .map(|(k, _)| self.finite(self.partials[k].second))
                .collect(),
            Quantity::SecondPartials => {
                let pure = template
                    .second_partials(Matrix::Hessian)
                    .filter(|(j, k)| j == k);
                pure.map(|edges| self.second(edges)).collect()
            }
        };
        Code::new(&self.formula, &outputs)
    }

    /// For each second partial of the template: its factor in H, the tangents of its first edge
    /// along `rank` directions, and those of its second.
    pub(super) fn code_along(mut self, rank: usize, matrix: Matrix) -> Code {
        self.adjoints();
        let tangents: Vec<Vec<Symbol>> = (1..=rank).map(|k| self.along(k)).collect();
        let mut outputs = Vec::new();
        for (j, k) in self.template.second_partials(matrix) {
            outputs.push(self.finite(self.second((j, k))));
            for source in [j, k].map(|edge| self.source(edge)) {
                outputs.extend(tangents.iter().map(|along| along[source]));
            }
        }
        Code::new(&self.formula, &outputs)
    }
}
