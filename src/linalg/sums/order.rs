//! Chooses which sums are set apart as dense, and the order in which the other nodes are eliminated.
//!
//! A sum must go before all that it reads. So an order gives each variable a *time*, a sum has the time of its latest
//! source, and elimination runs backwards in time. Of a few such orders, the cheapest is taken.

use super::elimination::{Placed, Riccati, SET_APART, UNIT};
use super::graph::SumGraph;
use crate::linalg::sparse::CompressedRows;
use crate::runtime::cost::{MultiplyAdds, sums};

/// A node with more edges is *long*. Eliminating it at once would join all its neighbours.
const LONG: u32 = 32;

/// A long sum is cut into a chain of pieces with so many terms each.
const PIECE: usize = 4;

/// A long sum with an edge to one of so many variables is dense: a full column for it wastes little.
const DENSE_SPACING: usize = 8;

/// A variable with this many times √n edges is a *hub*, and has the time 0.
const HUB: f64 = 2.0;

/// How many edges of M lead a variable that no sum reads to the time of one that is read.
const REACH: usize = 2;

/// No other order is tried after one that costs only so much for each node and edge.
const CHEAP: MultiplyAdds = 40.0;

const NEVER: u32 = u32::MAX;

#[derive(Clone, Copy)]
enum Timing {
    /// As the sums read the variables.
    FirstUse,
    Index,
    MinimumDegree,
}

struct Ordering<'a> {
    graph: &'a SumGraph,
    degrees: &'a [u32],
    is_dense: Vec<bool>,
}

/// The dense sums and the elimination of the rest, unless every way costs more than the `limit`.
pub(super) fn cheapest(graph: &SumGraph, mut limit: MultiplyAdds) -> Option<(Vec<usize>, Riccati)> {
    let (size, mut degrees) = (graph.links.variables, vec![0; graph.links.nodes()]);
    graph.for_each_edge(|i, j| [i, j].into_iter().for_each(|node| degrees[node] += 1));
    let (mut best, mut tried) = (None, None);
    for least in [LONG.max((size / DENSE_SPACING) as u32), LONG] {
        let dense: Vec<usize> = graph
            .links
            .sums()
            .filter(|&sum| degrees[sum] > least)
            .collect();
        let of_dense = sums::low_rank(size, dense.len(), graph.diagonal().end).factor;
        if tried.replace(dense.len()) == Some(dense.len()) || of_dense >= limit {
            continue;
        }
        let mut ordering = Ordering {
            graph,
            degrees: &degrees,
            is_dense: vec![false; degrees.len()],
        };
        dense.iter().for_each(|&sum| ordering.is_dense[sum] = true);
        for timing in [Timing::FirstUse, Timing::Index, Timing::MinimumDegree] {
            let placed = ordering.times(timing).map(|times| ordering.place(times));
            let Some(elimination) =
                placed.and_then(|placed| Riccati::new(placed, limit - of_dense))
            else {
                continue;
            };
            limit = elimination.costs().factor + of_dense;
            if elimination.costs().factor <= CHEAP * graph.diagonal().end as f64 {
                return Some((dense, elimination));
            }
            best = Some((dense.clone(), elimination));
        }
    }
    best
}

impl Ordering<'_> {
    /// The time of each node; of a sum, that which it has if no source gives it one.
    fn times(&self, timing: Timing) -> Option<Vec<u32>> {
        let (links, nodes) = (&self.graph.links, self.degrees.len());
        let mut times = match timing {
            Timing::FirstUse => self.first_uses(),
            Timing::Index => (1..=nodes as u32).collect(),
            Timing::MinimumDegree => self.minimum_degree()?,
        };
        let most = (HUB * (nodes as f64).sqrt()).max(LONG.into());
        let is_hub = |&i: &usize| f64::from(self.degrees[i]) > most;
        (0..links.variables)
            .filter(is_hub)
            .for_each(|hub| times[hub] = 0);
        let mut reads_time: Vec<bool> = (0..nodes)
            .map(|i| i < links.variables && times[i] != 0)
            .collect();
        for sum in links.sums().filter(|&sum| !self.is_dense[sum]) {
            let sources = || {
                (links.sources[links.of(sum)].iter().map(|&i| i as usize))
                    .filter(|&i| !self.is_dense[i])
            };
            let own = sources().any(|source| reads_time[source]);
            times[sum] = sources().fold(if own { 0 } else { times[sum] }, |time, source| {
                time.max(times[source])
            });
            reads_time[sum] = own;
        }
        // A variable that no sum reads goes just before its latest neighbour, or else first of all.
        for _ in (0..REACH).filter(|_| matches!(timing, Timing::FirstUse)) {
            let known = times.clone();
            self.graph.rows.for_each(|i, j, _| {
                for (own, other) in [(i, j), (j, i)] {
                    if known[own] == NEVER
                        && !matches!(known[other], 0 | NEVER)
                        && !self.is_dense[other]
                    {
                        let time = known[other] + 1;
                        times[own] = if times[own] == NEVER {
                            time
                        } else {
                            time.max(times[own])
                        };
                    }
                }
            });
        }
        Some(times)
    }

    fn first_uses(&self) -> Vec<u32> {
        let (links, mut times, mut now) = (&self.graph.links, vec![NEVER; self.degrees.len()], 0);
        for sum in links.sums().filter(|&sum| !self.is_dense[sum]) {
            for node in links.sources[links.of(sum)]
                .iter()
                .map(|&i| i as usize)
                .chain([sum])
            {
                if times[node] == NEVER {
                    now += 1;
                    times[node] = now;
                }
            }
        }
        times
    }

    fn minimum_degree(&self) -> Option<Vec<u32>> {
        let (nodes, mut rows, mut columns) = (self.degrees.len(), Vec::new(), Vec::new());
        self.graph.for_each_edge(|i, j| {
            if !(self.is_dense[i] || self.is_dense[j]) {
                rows.push(i as u32);
                columns.push(j as u32);
            }
        });
        let places =
            CompressedRows::gather(nodes, &|visit| visit(&rows, &columns)).minimum_degree()?;
        Some(places.iter().map(|place| nodes as u32 - place).collect())
    }

    /// The graph without its dense sums, and with the long ones in pieces, in the order of these `times`.
    fn place(&self, times: Vec<u32>) -> Placed {
        let Self {
            graph, is_dense, ..
        } = self;
        let (links, first_link) = (&graph.links, graph.coefficients().start);
        let is_long = |node: usize| node >= links.variables && self.degrees[node] > LONG;
        let mut chains = Chains {
            times,
            links: Vec::new(),
        };
        // The node that has the value of each. For a long sum it is the last piece.
        let mut stand_ins: Vec<u32> = (0..links.nodes() as u32).collect();
        for sum in links.sums().filter(|&sum| !is_dense[sum]) {
            let terms = (links
                .of(sum)
                .filter(|&k| !is_dense[links.sources[k] as usize]))
            .map(|k| {
                [
                    stand_ins[links.sources[k] as usize],
                    (first_link + k) as u32,
                ]
            });
            if is_long(sum) {
                stand_ins[sum] = chains.add(terms.collect());
            } else {
                for [source, value] in terms {
                    chains.link(sum as u32, source, value);
                }
            }
        }
        // A long sum y that M couples to many nodes adds y·Σ mⱼzⱼ to the form. That is y times one more long sum.
        let (mut entries, mut couplings) = (Vec::new(), Vec::new());
        graph.rows.for_each(|i, j, position| {
            let [a, b] = [i, j].map(|node| stand_ins[node]);
            match (is_long(i), is_long(j)) {
                _ if is_dense[i] || is_dense[j] => (),
                (true, false) => couplings.push((a, [b, position as u32])),
                (false, true) => couplings.push((b, [a, position as u32])),
                _ => entries.push([a, b, position as u32]),
            }
        });
        couplings.sort_by_key(|coupling| coupling.0);
        for own in couplings.chunk_by(|a, b| a.0 == b.0) {
            let partner = chains.add(own.iter().map(|coupling| coupling.1).collect());
            entries.push([own[0].0, partner, UNIT]);
        }

        let Chains {
            times,
            links: mut all_links,
        } = chains;
        let is_placed = |&node: &usize| node >= links.nodes() || !(is_dense[node] || is_long(node));
        let mut order: Vec<(u32, u32)> = (0..times.len())
            .filter(is_placed)
            .map(|node| (times[node], node as u32))
            .collect();
        order.sort_unstable();
        let mut places = vec![SET_APART; times.len()];
        (0..)
            .zip(&order)
            .for_each(|(place, own)| places[own.1 as usize] = place);
        for [a, b, _] in entries.iter_mut().chain(&mut all_links) {
            (*a, *b) = (places[*a as usize], places[*b as usize]);
        }
        let variable = |own: &(u32, u32)| {
            if (own.1 as usize) < links.variables {
                own.1
            } else {
                SET_APART
            }
        };
        Placed {
            variables: order.iter().map(variable).collect(),
            entries,
            links: all_links,
        }
    }
}

/// The links of the sums that are eliminated, as [sum, source, value], and the times of all nodes. The pieces of
/// long sums are further nodes.
struct Chains {
    times: Vec<u32>,
    links: Vec<[u32; 3]>,
}

impl Chains {
    /// Nodes of one time are in the order of their numbers, so a sum may have to be later than its source.
    fn link(&mut self, sum: u32, source: u32, value: u32) {
        let least = self.times[source as usize].saturating_add(u32::from(source > sum));
        self.times[sum as usize] = self.times[sum as usize].max(least);
        self.links.push([sum, source, value]);
    }

    /// Adds up some `terms`, each [source, value], in the order of their times. Returns the node of their total.
    fn add(&mut self, mut terms: Vec<[u32; 2]>) -> u32 {
        terms.sort_by_key(|term| self.times[term[0] as usize]);
        let mut total = self.times.len() as u32;
        self.times.push(0);
        for (k, &[source, value]) in terms.iter().enumerate() {
            if k > 0 && k % PIECE == 0 {
                total += 1;
                self.times.push(0);
                self.link(total, total - 1, UNIT);
            }
            self.link(total, source, value);
        }
        total
    }
}
