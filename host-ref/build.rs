//! Sets `cfg(optimised)`. Without optimisation every temporary has a stack slot of its own, so the vector code
//! would overflow a thread's stack if all of it were inlined.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(optimised)");
    if std::env::var("OPT_LEVEL").as_deref() != Ok("0") {
        println!("cargo::rustc-cfg=optimised");
    }
}
