//! Objectives with kinks.

mod orthants;

pub(crate) use orthants::Orthants;
