//! x
mod isa;
mod table;
use clap::Parser;
#[derive(Parser)]
enum Command {
    Isa(isa::Arguments),
}
fn main() -> anyhow::Result<()> {
    env_logger::init();
    let Command::Isa(a) = Command::parse();
    isa::run(&a)
}
