//! The tests that can share a process. One binary builds sooner than many, and keeps both cores busy.

#![expect(clippy::op_ref, reason = "references to arrays are operands that users write")]

mod asynchrony;
mod batches;
mod bootstrap_files;
mod bootstrapping;
mod circuits;
mod compatibility;
mod dry_run;
mod faults;
mod instruction_sets;
mod managed;
mod memory;
mod never_silently_wrong;
mod ordinary_requests;
mod real_drivers;
mod replays;
mod resident;
mod servers;
mod settings;
mod tiles;
mod transfer_queue;
mod user_reports;
