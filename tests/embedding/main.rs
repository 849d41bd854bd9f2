//! What a service needs of the library, and of the kit that it is tested with.

mod batches;
mod folders;
mod health;
mod kit;
mod opening;
mod problems;
mod support;
mod views;
mod zeros;
