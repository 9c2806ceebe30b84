//! The five meters, simulated from their manuals.
