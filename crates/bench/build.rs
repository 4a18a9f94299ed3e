//! With the feature `berkeley-db`, compiles the calls into that library.

fn main() {
    let source = "src/baselines/berkeley/calls.c";
    println!("cargo::rerun-if-changed={source}");
    #[cfg(feature = "berkeley-db")]
    {
        cc::Build::new().file(source).compile("berkeley_calls");
        println!("cargo::rustc-link-lib=db-5.3");
    }
}
