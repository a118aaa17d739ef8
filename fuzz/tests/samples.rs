//! Each target's starting inputs, and every input that has ever made one fail.

#[test]
fn no_sample_makes_its_target_panic() {
    let targets = [
        ("config", ldn_fuzz::config as fn(&[u8])),
        ("frames", ldn_fuzz::frames),
        ("import", ldn_fuzz::import),
        ("plan", ldn_fuzz::plan),
        ("request", ldn_fuzz::request),
        ("scenario", ldn_fuzz::scenario),
        ("state", ldn_fuzz::state),
    ];
    for (name, target) in targets {
        let folder =
            std::fs::read_dir(format!("{}/samples/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        assert!(
            folder.map(|file| target(&std::fs::read(file.unwrap().path()).unwrap())).count() > 0
        );
    }
}
