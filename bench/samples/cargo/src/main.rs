fn main() {
    let greeting = include!(concat!(env!("OUT_DIR"), "/greeting.rs"));
    println!("{} {}", shout::shout!("words:"), words::count(greeting));
}
