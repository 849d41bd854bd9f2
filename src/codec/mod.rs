//! Carries plans out on byte slices.
