//! Local runs from many starts in a box.
//!
//! | File | Holds |
//! | --- | --- |
//! | `search` | The public function, and the threads |
//! | `plan` | The box, the clock and the settings of each run |
//! | `starts` | Where each run starts |
//! | `basins` | Which runs have ended at the same minimum |
//! | `tally` | The runs in their order, the checks of their minima, and the stopping rule |
//! | `report` | The result, and its table |

mod basins;
mod plan;
mod report;
mod search;
mod starts;
mod tally;

pub use report::{LocalMinimum, Minima, SearchStop};
pub use search::multistart;
