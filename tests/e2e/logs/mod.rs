//! What the meters know beyond their live values, under the running agent.

mod collection;
mod groups;
mod phasors;
