//! People who log in, faults that strike meanwhile, and a checker for what everyone saw.

pub mod checker;
pub mod crowd;
pub mod storm;
