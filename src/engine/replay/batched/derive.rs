//! Differentiates a template once, for all its instances: adjoints backwards, and sparse
//! tangents forwards.

use super::binding::{Binding, Supply};
use super::quantity::{NonFinite, Quantity};
use super::template::{ONE, Role, Template, TemplateNode};
use crate::engine::ops::{Op, Symbol, Symbols};
use crate::engine::replay::fused::{Code, Formula, Input, Output, Space, StepCode, Target};
use crate::engine::replay::structure::Map;
use crate::oracle::Matrix;

/// An edge's derivatives: of its node by its source.
#[derive(Clone, Copy)]
struct Partials {
    slope: Symbol,
    second: Symbol,
    /// The mixed derivative, at a node's first edge.
    mixed: Symbol,
}

pub(super) struct Derivation<'a> {
    template: &'a Template,
    binding: &'a Binding,
    non_finite: NonFinite,
    formula: Formula,
    values: Vec<Option<Symbol>>,
    partials: Vec<Partials>,
}

impl<'a> Derivation<'a> {
    /// Writes the value and the slopes of every node.
    pub(super) fn new(template: &'a Template, binding: &'a Binding, non_finite: NonFinite) -> Self {
        let mut formula = Formula::new();
        let [slope, second, mixed] = [formula.literal(-0.0); 3];
        let mut derivation = Self {
            template,
            binding,
            non_finite,
            formula,
            values: vec![None; template.slots],
            partials: vec![
                Partials {
                    slope,
                    second,
                    mixed
                };
                template.edges.len()
            ],
        };
        derivation.values[usize::from(ONE)] = Some(derivation.formula.literal(1.0));
        for &k in &template.order {
            derivation.evaluate(&template.nodes[k]);
        }
        derivation
    }

    fn source(&self, edge: usize) -> usize {
        usize::from(self.template.edges[edge].slot)
    }

    /// Input `k` of the point, or of the direction with the number `source`.
    fn input(&mut self, source: usize, k: usize) -> Symbol {
        self.formula.input(Input {
            source: source as u16,
            column: k as u16,
            is_row: self.template.inputs[k].is_row,
            is_uniform: self.binding.is_uniform[k],
        })
    }

    fn constant(&mut self, k: usize) -> Symbol {
        match self.binding.supplies[k] {
            Supply::Literal(bits) => self.formula.literal(f64::from_bits(bits)),
            Supply::Constant => self.formula.constant(k),
            Supply::Parameter(k) => self.formula.parameter(k),
        }
    }

    /// That on a term.
    fn factor(&mut self) -> Symbol {
        self.constant(self.binding.supplies.len() - 1)
    }

    /// The scale of an edge, and scale · source + offset.
    fn read(&mut self, edge: usize) -> (Symbol, Symbol) {
        let (slot, mut inputs) = (self.source(edge), self.template.inputs.iter());
        let source = self.values[slot].unwrap_or_else(|| {
            let input = inputs.position(|input| usize::from(input.slot) == slot);
            self.input(0, input.unwrap_or_default())
        });
        self.values[slot] = Some(source);
        let [scale, offset] = [0, 1].map(|k| self.constant(2 * edge + k));
        let product = self.formula.mul(scale, source);
        (scale, self.formula.add(product, offset))
    }

    fn evaluate(&mut self, node: &TemplateNode) {
        let mut value = None;
        if node.op == Op::Sum {
            for edge in node.edges.clone() {
                let (scale, term) = self.read(edge);
                self.partials[edge].slope = scale;
                value = Some(value.map_or(term, |sum| self.formula.add(sum, term)));
            }
        } else {
            let operands: Vec<(Symbol, Symbol)> =
                node.edges.clone().map(|k| self.read(k)).collect();
            let [(first, a), (last, b)] = [operands[0], operands[operands.len() - 1]];
            let formula = &mut self.formula;
            // A formula would keep its partials where it has overflowed.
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
            NonFinite::Zero => self.formula.map(Map::FiniteOrZero, id),
        }
    }

    /// Passes a number for each slot back from some `roots` to the inputs: each edge adds what `along` makes
    /// of its node's number.
    fn pass_back(
        &mut self,
        roots: impl IntoIterator<Item = (usize, Symbol)>,
        mut along: impl FnMut(&mut Self, &TemplateNode, usize, Symbol) -> Symbol,
    ) -> Vec<Symbol> {
        let mut sums = vec![None; self.template.slots];
        for (edge, root) in roots {
            let source = self.source(edge);
            self.formula.accumulate(&mut sums[source], root);
        }
        for node in self.template.active_backwards() {
            let Some(above) = sums[usize::from(node.slot)] else {
                continue;
            };
            for edge in node.varying() {
                let (source, term) = (self.source(edge), along(self, node, edge, above));
                self.formula.accumulate(&mut sums[source], term);
            }
        }
        let zero = self.formula.literal(-0.0);
        let inputs = self.template.inputs.iter();
        inputs
            .map(|input| sums[usize::from(input.slot)].unwrap_or(zero))
            .collect()
    }

    fn at_each_root(&self, symbol: Symbol) -> impl Iterator<Item = (usize, Symbol)> + use<> {
        (0..self.template.role.roots()).map(move |edge| (edge, symbol))
    }

    /// The template's slopes.
    fn slopes(&mut self) -> Vec<Symbol> {
        let mut slopes = Vec::new();
        for pairs in self.template.slopes.chunk_by(|a, b| a.0 == b.0) {
            let root = [(pairs[0].0, self.formula.literal(1.0))];
            let by_input = self.pass_back(root, |this, _, edge, above| {
                this.formula.mul(above, this.partials[edge].slope)
            });
            slopes.extend(pairs.iter().map(|pair| by_input[pair.1]));
        }
        slopes
    }

    /// The derivative of f by each input. Multiplies the second partials by their nodes' adjoints.
    fn adjoints(&mut self) -> Vec<Symbol> {
        let roots = self.template.role.roots();
        let root = |edge: usize| {
            let weight = match self.template.outputs.get(edge) {
                Some(&column) => self.input(1, column),
                None => self.factor(),
            };
            let scale = self.read(edge).0;
            (edge, self.formula.mul(weight, scale))
        };
        let roots: Vec<_> = (0..roots).map(root).collect();
        self.pass_back(roots, |this, _, edge, adjoint| {
            let (own, formula) = (&mut this.partials[edge], &mut this.formula);
            own.second = formula.mul(adjoint, own.second);
            own.mixed = formula.mul(adjoint, own.mixed);
            formula.mul(adjoint, own.slope)
        })
    }

    /// For each slot, its derivative by each input that it reads.
    fn tangents(&mut self) -> Vec<Vec<(usize, Symbol)>> {
        let (template, one) = (self.template, self.formula.literal(1.0));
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
        let (template, zero) = (self.template, self.formula.literal(-0.0));
        let mut tangents = vec![zero; template.slots];
        for (k, input) in template.inputs.iter().enumerate() {
            tangents[usize::from(input.slot)] = self.input(direction, k);
        }
        for node in template.order.iter().map(|&k| &template.nodes[k]) {
            let mut sum = zero;
            for edge in node.varying() {
                let tangent = tangents[self.source(edge)];
                if tangent != zero {
                    let slope = self.finite(self.partials[edge].slope);
                    let term = self.formula.mul(slope, tangent);
                    sum = self.formula.sum(sum, term);
                }
            }
            tangents[usize::from(node.slot)] = sum;
        }
        tangents
    }

    /// Differentiates the adjoints along the first direction.
    fn product(&mut self, matrix: Matrix) -> Vec<Symbol> {
        let (tangents, zero) = (self.along(1), self.formula.literal(-0.0));
        self.pass_back(self.at_each_root(zero), |this, node, edge, above| {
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
                this.formula.sum(sum, term)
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
        let (entries, zero) = (template.entries.iter(), self.formula.literal(-0.0));
        entries
            .map(|(p, q)| sums[p * size + q].unwrap_or(zero))
            .collect()
    }

    fn diagonal(&mut self) -> Vec<Symbol> {
        let zero = self.formula.literal(-0.0);
        self.pass_back(self.at_each_root(zero), |this, node, edge, above| {
            let Partials { slope, second, .. } = this.partials[edge];
            let (slope, second) = (this.finite(slope), this.finite(second));
            let formula = &mut this.formula;
            let own = match node.op {
                Op::Sum => zero,
                op => formula.map(Map::in_diagonal(op), second),
            };
            let once = formula.mul(above, slope);
            let passed = formula.mul(once, slope);
            formula.add(passed, own)
        })
    }

    fn underflows(&mut self) -> Vec<Symbol> {
        let zero = self.formula.literal(-0.0);
        self.pass_back(self.at_each_root(zero), |this, node, edge, above| {
            let Some(map) = Map::in_underflows(node.op) else {
                return above;
            };
            let own = this.formula.map(map, this.partials[edge].slope);
            let scale = this.constant(2 * edge);
            let counts = this.formula.map(Map::NonZero, scale);
            let own = this.formula.mul(own, counts);
            this.formula.add(above, own)
        })
    }

    /// Adds `symbol` to a target, unless it is 0.
    fn add_to(&self, target: Target, is_uniform: bool, symbol: Symbol) -> Option<(Symbol, Output)> {
        let output = if is_uniform {
            Output::Reduce(target)
        } else {
            Output::Scatter(target)
        };
        (self.formula.as_literal(symbol) != Some(0.0)).then_some((symbol, output))
    }

    fn add_to_input(&self, k: usize, symbol: Symbol) -> Option<(Symbol, Output)> {
        let space = [Space::Variables, Space::Rows][usize::from(self.template.inputs[k].is_row)];
        let column = k as u32;
        self.add_to(Target { space, column }, self.binding.is_uniform[k], symbol)
    }

    /// The outputs for the template's entries of a matrix.
    fn entries(&mut self, matrix: Matrix, coincide: bool) -> Vec<(Symbol, Output)> {
        let (template, symbols) = (self.template, self.hessian(matrix));
        let (of_variables, with_rows) = symbols.split_at(template.variable_entries);
        let mut outputs: Vec<_> = with_rows.iter().map(|&s| (s, Output::Keep)).collect();
        let mut counts = [0; 2];
        for (&(j, k), &symbol) in template.entries.iter().zip(of_variables) {
            let is_uniform = self.binding.is_uniform[j] && self.binding.is_uniform[k];
            let count = &mut counts[usize::from(is_uniform)];
            let (space, column) = (Space::Matrix, std::mem::replace(count, *count + 1));
            outputs.extend(self.add_to(Target { space, column }, is_uniform, symbol));
            outputs.extend((coincide && j != k).then_some((symbol, Output::Keep)));
        }
        outputs
    }

    pub(super) fn code(mut self, quantity: Quantity) -> Code {
        let (template, adjoints, mut outputs) = (self.template, self.adjoints(), Vec::new());
        let by_input = match quantity {
            Quantity::Value | Quantity::Gradient => {
                for edge in 0..template.role.roots() {
                    let (value, factor) = (self.read(edge).1, self.factor());
                    outputs.push(match template.role {
                        Role::Term => (self.formula.mul(factor, value), Output::Total),
                        _ => (value, Output::Keep),
                    });
                }
                adjoints
                    .into_iter()
                    .filter(|_| quantity == Quantity::Gradient)
                    .collect()
            }
            Quantity::Model { matrix, coincide } => {
                outputs = self.entries(matrix, coincide);
                adjoints
            }
            Quantity::Slopes => {
                outputs.extend(self.slopes().into_iter().map(|slope| (slope, Output::Keep)));
                Vec::new()
            }
            Quantity::Entries(matrix) => {
                let mut targets = (0..).map(|column| Target {
                    space: Space::Matrix,
                    column,
                });
                for (&(_, k), entry) in template.entries.iter().zip(self.hessian(matrix)) {
                    let target = self.binding.is_uniform[k].then(|| targets.next()).flatten();
                    outputs.push((entry, target.map_or(Output::Keep, Output::Reduce)));
                }
                Vec::new()
            }
            Quantity::Product(matrix) => self.product(matrix),
            Quantity::Diagonal => self.diagonal(),
            Quantity::Underflows => self.underflows(),
            Quantity::Floor => {
                for (edge, variable) in template.floor_edges() {
                    let second = self.finite(self.partials[edge].second);
                    outputs.push((second, Output::Keep));
                    outputs.extend(variable.and_then(|k| self.add_to_input(k, second)));
                }
                Vec::new()
            }
            Quantity::SecondPartials => {
                let all = template.second_partials(Matrix::Hessian);
                let pure = all.filter(|(j, k)| j == k);
                outputs.extend(pure.map(|edges| (self.second(edges), Output::Keep)));
                Vec::new()
            }
        };
        let by_input = by_input.into_iter().enumerate();
        outputs.extend(by_input.filter_map(|(k, symbol)| self.add_to_input(k, symbol)));
        Code::new(self.formula, &outputs, &self.binding.fields)
    }

    /// The states of a step.
    pub(super) fn step_code(mut self, must_wait: &[bool]) -> StepCode {
        let outputs = self.template.outputs.iter().enumerate();
        let results: Vec<_> = outputs
            .map(|(edge, &column)| (self.read(edge).1, column))
            .collect();
        StepCode::new(self.formula, &results, must_wait, &self.binding.fields)
    }

    /// The lower triangle of the matrix along `rank` directions, row by row. With t for the tangents
    /// of a slot, that is Σ w·tᵀ over the slots, where w sums each second partial times its other t.
    pub(super) fn code_in_subspace(mut self, rank: usize, matrix: Matrix) -> Code {
        self.adjoints();
        let tangents: Vec<Vec<Symbol>> = (1..=rank).map(|k| self.along(k)).collect();
        let (template, mut outputs, mut column) = (self.template, Vec::new(), 0);
        for (i, left) in tangents.iter().enumerate() {
            let mut weights = vec![None; template.slots];
            for (j, k) in template.second_partials(matrix) {
                let second = self.finite(self.second((j, k)));
                for (own, other) in [(j, k), (k, j)].into_iter().take(1 + usize::from(j != k)) {
                    let term = self.formula.mul(second, left[self.source(other)]);
                    (self.formula)
                        .accumulate(&mut weights[usize::from(template.edges[own].slot)], term);
                }
            }
            for right in &tangents[..=i] {
                let mut entry = None;
                for (weight, &tangent) in weights.iter().zip(right) {
                    if let Some(weight) = *weight {
                        let term = self.formula.mul(weight, tangent);
                        self.formula.accumulate(&mut entry, term);
                    }
                }
                let space = Space::Matrix;
                outputs
                    .extend(entry.map(|entry| (entry, Output::Reduce(Target { space, column }))));
                column += 1;
            }
        }
        Code::new(self.formula, &outputs, &self.binding.fields)
    }
}
