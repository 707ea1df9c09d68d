//! Sketchy Global Newton.
