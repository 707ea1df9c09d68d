//! Differentiates a template once, for all its instances.
//!
//! The rules are those of the sweeps: weights go backwards, sparse tangents t go forwards,
//! and H = Σ weight · φ″ · t·tᵀ.

use super::super::op::Op;
use super::batch::{Batch, Constant};
use super::code::Code;
use super::formula::{Expression, Formula, Id, Map};
use super::template::{Member, ONE, Template};

/// What a code gives for each instance.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// The term, or the two sides of the guard.
    Value,
    /// The derivative by each input.
    Gradient,
    /// The gradient, then the template's entries of H.
    Model,
    /// For each input, its part of H times the first direction.
    Product,
    /// For each input, Σ |curve|·t² with t² summed path by path.
    Diagonal,
    /// For each input, its paths to a slope that has underflowed.
    Underflows,
    /// The curve at each of the template's floor links.
    Floor,
    /// Every curve by one link, finite or not.
    Curves,
}

impl Purpose {
    pub(super) const COUNT: usize = Self::Curves as usize + 1;
}

/// How a code treats numbers that are not finite. Results that are finite without care
/// are the same with it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Care {
    None,
    /// A node that has overflowed has no derivatives, and H has 0 in place of each slope
    /// and curve that is not finite.
    Full,
}

/// Computes without care, and again with it unless the result passes `check`.
pub(super) fn carefully<T>(
    mut compute: impl FnMut(Care) -> T,
    check: impl Fn(&mut T) -> bool,
) -> T {
    let mut result = compute(Care::None);
    if !check(&mut result) {
        drop(result);
        result = compute(Care::Full);
        check(&mut result);
    }
    result
}

/// A link's derivatives: of its member by its source.
#[derive(Clone, Copy, Default)]
struct Edge {
    slope: Id,
    curve: Id,
    /// The mixed derivative, at a member's first link.
    cross: Id,
}

struct Derivation<'a> {
    batch: &'a Batch,
    template: &'a Template,
    care: Care,
    formula: Formula,
    values: Vec<Option<Id>>,
    edges: Vec<Edge>,
}

pub(super) fn derive(batch: &Batch, purpose: Purpose, care: Care) -> Code {
    let mut derivation = Derivation::new(batch, care);
    let outputs = derivation.outputs(purpose);
    Code::new(&derivation.formula, &outputs)
}

/// For each curve of the template: its size, the tangents of its first link along `rank`
/// directions, and those of its second.
pub(super) fn derive_along(batch: &Batch, rank: usize, care: Care) -> Code {
    let mut derivation = Derivation::new(batch, care);
    derivation.weigh();
    let tangents: Vec<Vec<Id>> = (1..=rank).map(|k| derivation.along(k)).collect();
    let mut outputs = Vec::new();
    for (j, k) in batch.template.active_backwards().flat_map(Member::curves) {
        outputs.push(derivation.finite(derivation.curve((j, k))));
        for source in [j, k].map(|link| derivation.source(link)) {
            outputs.extend(tangents.iter().map(|along| along[source]));
        }
    }
    Code::new(&derivation.formula, &outputs)
}

impl<'a> Derivation<'a> {
    /// Writes the value and the slopes of every member.
    fn new(batch: &'a Batch, care: Care) -> Self {
        let template = &batch.template;
        let mut derivation = Self {
            batch,
            template,
            care,
            formula: Formula::default(),
            values: vec![None; template.places],
            edges: vec![Edge::default(); template.links.len()],
        };
        derivation.values[usize::from(ONE)] = Some(derivation.formula.constant(1.0));
        for &k in &template.order {
            derivation.evaluate(&template.members[k]);
        }
        derivation
    }

    fn source(&self, link: usize) -> usize {
        usize::from(self.template.links[link].place)
    }

    /// The scale of a link, and scale · source + offset.
    fn read(&mut self, link: usize) -> (Id, Id) {
        let (place, formula) = (self.source(link), &mut self.formula);
        let mut inputs = self.template.inputs.iter();
        let source = *self.values[place].get_or_insert_with(|| {
            let input = inputs.position(|input| usize::from(input.place) == place);
            formula.push(Expression::Input(0, input.unwrap_or_default()))
        });
        let [scale, offset] = self.batch.constants(link).map(|constant| match constant {
            Constant::Fixed(value) => formula.constant(value),
            Constant::Parameter(k) => formula.push(Expression::Parameter(k)),
        });
        let product = formula.mul(scale, source);
        (scale, formula.add(product, offset))
    }

    /// The value of an operation, and its derivatives by a, aa, b, bb and ab.
    fn jet(&mut self, op: Op, a: Id, b: Id) -> [Id; 6] {
        let formula = &mut self.formula;
        let [zero, one, two] = [0.0, 1.0, 2.0].map(|c| formula.constant(c));
        let unary = |value, slope, curve| [value, slope, curve, zero, zero, zero];
        match (op, self.care, formula.as_constant(b)) {
            (Op::ExpBelow, ..) => {
                let below = formula.scaled(-1.0, b);
                let difference = formula.add(a, below);
                formula.apply(Op::Exp, difference, difference)
            }
            (Op::Square, Care::None, _) => unary(formula.mul(a, a), formula.mul(two, a), two),
            (Op::Mul, Care::None, _) => [formula.mul(a, b), b, zero, a, zero, one],
            (Op::Powi, Care::None, Some(3.0)) => {
                let square = formula.mul(a, a);
                let cube = formula.mul(square, a);
                unary(cube, formula.scaled(3.0, square), formula.scaled(6.0, a))
            }
            (Op::Powi, Care::None, Some(4.0)) => {
                let square = formula.mul(a, a);
                let (cube, value) = (formula.mul(square, a), formula.mul(square, square));
                unary(
                    value,
                    formula.scaled(4.0, cube),
                    formula.scaled(12.0, square),
                )
            }
            _ => formula.apply(op, a, b),
        }
    }

    fn evaluate(&mut self, member: &Member) {
        let mut value = None;
        if member.op == Op::Sum {
            for link in member.links.clone() {
                let (scale, term) = self.read(link);
                self.edges[link].slope = scale;
                self.formula.accumulate(&mut value, term);
            }
        } else {
            let operands: Vec<(Id, Id)> = member.links.clone().map(|k| self.read(k)).collect();
            let [(first, a), (last, b)] = [operands[0], operands[operands.len() - 1]];
            let jet = self.jet(member.op, a, b);
            value = Some(jet[0]);
            let formula = &mut self.formula;
            let mut twice = |part: Id, left: Id, right: Id| {
                let once = formula.mul(part, left);
                (once, formula.mul(once, right))
            };
            let cross = twice(jet[5], first, last).1;
            for (k, (link, (scale, _))) in member.varying().zip(operands).enumerate() {
                self.edges[link] = Edge {
                    slope: twice(jet[1 + 2 * k], scale, scale).0,
                    curve: twice(jet[2 + 2 * k], scale, scale).1,
                    cross,
                };
            }
        }
        self.values[usize::from(member.place)] = value;
    }

    fn finite(&mut self, id: Id) -> Id {
        match self.care {
            Care::None => id,
            Care::Full => self.formula.push(Expression::Map(Map::FiniteOrZero, id)),
        }
    }

    /// Passes a number for each place back to the inputs: each link adds what `along` makes
    /// of its member's number.
    fn pass_back(
        &mut self,
        root: Id,
        mut along: impl FnMut(&mut Self, &Member, usize, Id) -> Id,
    ) -> Vec<Id> {
        let mut sums = vec![None; self.template.places];
        sums[self.source(0)] = Some(root);
        for member in self.template.active_backwards() {
            let above = sums[usize::from(member.place)].unwrap_or(root);
            for link in member.varying() {
                let (source, term) = (self.source(link), along(self, member, link, above));
                self.formula.accumulate(&mut sums[source], term);
            }
        }
        let zero = self.formula.constant(-0.0);
        sums.into_iter().map(|sum| sum.unwrap_or(zero)).collect()
    }

    fn at_inputs(&self, numbers: &[Id]) -> Vec<Id> {
        let inputs = self.template.inputs.iter();
        inputs.map(|i| numbers[usize::from(i.place)]).collect()
    }

    /// The derivative of f by each place. Multiplies the curves by their members' weights.
    fn weigh(&mut self) -> Vec<Id> {
        let (weight, _) = self.read(0);
        let root = self.formula.scaled(self.batch.scale, weight);
        self.pass_back(root, |this, _, link, weight| {
            let (edge, formula) = (&mut this.edges[link], &mut this.formula);
            edge.curve = formula.mul(weight, edge.curve);
            edge.cross = formula.mul(weight, edge.cross);
            formula.mul(weight, edge.slope)
        })
    }

    /// For each place, its derivative by each input that it reads.
    fn tangents(&mut self) -> Vec<Vec<(usize, Id)>> {
        let (template, one) = (self.template, self.formula.constant(1.0));
        let mut tangents = vec![Vec::new(); template.places];
        for (k, input) in template.inputs.iter().enumerate() {
            tangents[usize::from(input.place)] = vec![(k, one)];
        }
        for member in template.order.iter().map(|&k| &template.members[k]) {
            let mut sums = vec![None; template.inputs.len()];
            for link in member.varying() {
                let slope = self.finite(self.edges[link].slope);
                for &(input, tangent) in &tangents[self.source(link)] {
                    let term = self.formula.mul(slope, tangent);
                    self.formula.accumulate(&mut sums[input], term);
                }
            }
            let present = sums.into_iter().enumerate();
            tangents[usize::from(member.place)] =
                present.filter_map(|(k, sum)| Some((k, sum?))).collect();
        }
        tangents
    }

    /// For each place, its derivative along the direction that is source number `direction`.
    fn along(&mut self, direction: usize) -> Vec<Id> {
        let (template, zero) = (self.template, self.formula.constant(-0.0));
        let mut tangents = vec![zero; template.places];
        for (k, input) in template.inputs.iter().enumerate() {
            tangents[usize::from(input.place)] = self.formula.push(Expression::Input(direction, k));
        }
        for member in template.order.iter().map(|&k| &template.members[k]) {
            let mut sum = zero;
            for link in member.varying() {
                let tangent = tangents[self.source(link)];
                if tangent != zero {
                    let slope = self.finite(self.edges[link].slope);
                    let term = self.formula.mul(slope, tangent);
                    sum = self.formula.add(sum, term);
                }
            }
            tangents[usize::from(member.place)] = sum;
        }
        tangents
    }

    /// Differentiates the weights along the first direction.
    fn product(&mut self) -> Vec<Id> {
        let (tangents, zero) = (self.along(1), self.formula.constant(-0.0));
        self.pass_back(zero, |this, member, link, above| {
            let mut terms = vec![(this.edges[link].slope, above)];
            for (j, k) in member.curves().filter(|&(j, k)| j == link || k == link) {
                terms.push((this.curve((j, k)), tangents[this.source(j + k - link)]));
            }
            terms.retain(|term| term.1 != zero);
            terms.into_iter().fold(zero, |sum, (factor, change)| {
                let factor = this.finite(factor);
                let term = this.formula.mul(factor, change);
                this.formula.add(sum, term)
            })
        })
    }

    fn curve(&self, (j, k): (usize, usize)) -> Id {
        if j == k {
            self.edges[j].curve
        } else {
            self.edges[j].cross
        }
    }

    fn hessian(&mut self) -> Vec<Id> {
        let (template, tangents) = (self.template, self.tangents());
        let size = template.inputs.len();
        let mut sums = vec![None; size * size];
        for (j, k) in template.active_backwards().flat_map(Member::curves) {
            let curve = self.finite(self.curve((j, k)));
            let (left, right) = (&tangents[self.source(j)], &tangents[self.source(k)]);
            for &(p, left) in left {
                let left = self.formula.mul(curve, left);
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
        let entries = template.entries.iter();
        entries.filter_map(|(p, q)| sums[p * size + q]).collect()
    }

    fn diagonal(&mut self) -> Vec<Id> {
        let zero = self.formula.constant(-0.0);
        self.pass_back(zero, |this, member, link, above| {
            let Edge { slope, curve, .. } = this.edges[link];
            let (slope, curve) = (this.finite(slope), this.finite(curve));
            let formula = &mut this.formula;
            let own = match member.op {
                Op::Sum => zero,
                Op::LnTotal => curve,
                _ => formula.push(Expression::Map(Map::Magnitude, curve)),
            };
            let once = formula.mul(above, slope);
            let passed = formula.mul(once, slope);
            formula.add(passed, own)
        })
    }

    fn underflows(&mut self) -> Vec<Id> {
        let zero = self.formula.constant(-0.0);
        self.pass_back(zero, |this, member, link, above| {
            if !member.op.saturates() {
                return above;
            }
            let own = Expression::Map(Map::Vanished, this.edges[link].slope);
            let own = this.formula.push(own);
            this.formula.add(above, own)
        })
    }

    fn outputs(&mut self, purpose: Purpose) -> Vec<Id> {
        let template = self.template;
        if purpose == Purpose::Value {
            return (0..template.role.sides())
                .map(|link| self.read(link).1)
                .collect();
        }
        let weights = self.weigh();
        match purpose {
            Purpose::Value | Purpose::Gradient => self.at_inputs(&weights),
            Purpose::Product => {
                let sums = self.product();
                self.at_inputs(&sums)
            }
            Purpose::Model => [self.at_inputs(&weights), self.hessian()].concat(),
            Purpose::Diagonal => {
                let sums = self.diagonal();
                self.at_inputs(&sums)
            }
            Purpose::Underflows => {
                let sums = self.underflows();
                self.at_inputs(&sums)
            }
            Purpose::Floor => {
                let links = template.floor_links();
                links
                    .map(|(_, k)| self.finite(self.edges[k].curve))
                    .collect()
            }
            Purpose::Curves => {
                let curves = template.active_backwards().flat_map(Member::curves);
                let pure = curves.filter(|(j, k)| j == k);
                pure.map(|links| self.curve(links)).collect()
            }
        }
    }
}
