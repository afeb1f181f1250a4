//! `wash` as a developer uses it.

mod component_examples;
mod developing;
mod housekeeping;
mod images;
mod launching;
mod manual;
mod names;
mod programs;
mod running;
mod saved_files;
mod settings;
mod signing;
