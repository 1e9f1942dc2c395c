use std::{env, fs, path::Path};

fn main() {
    println!("cargo:rerun-if-changed=greeting.txt");
    let greeting = fs::read_to_string("greeting.txt").unwrap();
    let generated = Path::new(&env::var("OUT_DIR").unwrap()).join("greeting.rs");
    fs::write(generated, format!("{:?}", greeting.trim())).unwrap();
}
