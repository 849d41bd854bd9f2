//! Points the linker, and the program when it runs, at the ISA-L under `ISAL_PREFIX`.

fn main() {
    println!("cargo::rerun-if-env-changed=ISAL_PREFIX");
    if let Ok(prefix) = std::env::var("ISAL_PREFIX") {
        println!("cargo::rustc-link-search={prefix}/lib");
        println!("cargo::rustc-link-arg=-Wl,-rpath,{prefix}/lib");
    }
}
