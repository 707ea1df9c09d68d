//! The engine that calls f with num-dual's numbers.

mod oracle;
mod tile;

use num_dual::{Dual2SVec64, HyperDual64};

use super::interface::{Engine, Objective, Sealed};
use crate::oracle::Oracle;
use crate::runtime::workers::Workers;
use oracle::DirectOracle;
pub(super) use tile::Tile;

/// The engine that calls f with num-dual's second-order numbers, four columns of
/// the sketch at a time.
///
/// It keeps no recording, so its memory does not grow with the work that f does,
/// and f may use threads. A full gradient costs d/4 calls, which makes it slower
/// than [`Traced`](crate::Traced) beyond a few dozen variables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Direct;

/// [`Direct`] with a tile of `WIDTH` columns: 1, 2, 4, 8 or 16.
///
/// A sketch of rank τ ≤ `WIDTH` takes one call of f, so the narrowest tile that
/// holds τ is the fastest: `.sketch(Sketch::Gaussian(8)).engine(Tiled::<8>)`.
///
/// `Tiled::<1>` gets its speed from a number that does not mark constants. Under it an
/// infinite slope anywhere in f, such as that of √0, makes every derivative NaN.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tiled<const WIDTH: usize>;

macro_rules! direct_engines {
    ($($engine:ty => $number:ty,)*) => {$(
        impl Engine for $engine {
            type Number = $number;
        }

        impl Sealed for $engine {
            // In line, so that only the tiles that a program uses are compiled.
            #[inline]
            fn oracle<'a>(
                self,
                f: Objective<'a, <Self as Engine>::Number>,
                workers: Workers,
            ) -> Box<dyn Oracle + 'a> {
                Box::new(DirectOracle::new(f, workers))
            }
        }
    )*};
}

direct_engines! {
    Direct => Dual2SVec64<4>,
    Tiled<1> => HyperDual64,
    Tiled<2> => Dual2SVec64<2>,
    Tiled<4> => Dual2SVec64<4>,
    Tiled<8> => Dual2SVec64<8>,
    Tiled<16> => Dual2SVec64<16>,
}
