//! Compiles the BPF programs with clang. Stable Rust has no BPF target.

use std::env;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());
    let out = env::var("OUT_DIR").expect("cargo sets OUT_DIR");
    let arch = env::var("CARGO_CFG_TARGET_ARCH").expect("cargo sets the target");
    for program in ["classify", "divert", "divert_btf", "multiply"] {
        let status = Command::new(&clang)
            .args(["-target", "bpf", "-O2", "-g", "-Wall", "-Wextra", "-Werror", "-c"])
            // Debian keeps <asm/types.h> in a folder of the architecture's own.
            .arg(format!("-I/usr/include/{arch}-linux-gnu"))
            .arg(format!("bpf/{program}.c"))
            .args(["-o", &format!("{out}/{program}.o")])
            .status()
            .unwrap_or_else(|error| panic!("cannot run {clang}: {error}; run scripts/setup"));
        assert!(status.success(), "clang failed on bpf/{program}.c");
    }
}
