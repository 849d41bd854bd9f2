//! The codes: constructions, recovery sets, bounds and plans.
