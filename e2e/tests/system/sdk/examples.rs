//! The SDK's examples, run as their readers would run them.

use crate::harness::Cluster;

async fn run(cluster: &Cluster, example: &str) -> String {
    let mut command = tokio::process::Command::new(blobweave_e2e::built("examples").join(example));
    let output = command.env("BLOBWEAVE_ENDPOINT", cluster.endpoints().join(",")).output().await;
    let output = output.unwrap_or_else(|error| panic!("{example}: {error}: run `make build-tests` first"));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_examples_run_and_run_again() {
    let cluster = Cluster::start().await;
    for _ in 0..2 {
        assert!(run(&cluster, "checkpoint").await.ends_with("all 16777216 bytes of the last checkpoint read back\n"));
        let followed = run(&cluster, "follow").await;
        let lines: Vec<&str> = followed.lines().map(|line| line.split_once(": ").unwrap().1).collect();
        assert_eq!(lines, (1..=5).map(|epoch| format!("epoch {epoch} is done")).collect::<Vec<_>>());
    }
}
