//! Which certificates a cluster accepts, and how certificates and their authority are rotated.

use std::time::Duration;

use blobweave_client::{Client, Credentials, NewVolume, Pem};
use blobweave_proto::v1 as proto;
use blobweave_proto::v1::manager_client::ManagerClient;
use blobweave_proto::v1::value_store_client::ValueStoreClient;
use blobweave_rpc::Transport;
use blobweave_rpc::tls::{Authority, Identity, Role};
use blobweave_server::Listener;
use rustix::process::Signal;

use super::{DAY, REALM, TlsCluster, assert_denied, issue};
use crate::cli::program::Shell;
use crate::harness::{ClusterSpec, eventually, random_bytes};

#[tokio::test(flavor = "multi_thread")]
async fn only_the_clusters_own_certificates_get_in() {
    let tls = TlsCluster::start(ClusterSpec::minimal()).await;
    let config = tls.cluster.config().connect_timeout(Duration::ZERO);
    let refusal = async |pem: Pem| {
        let config = config.clone().credentials(Credentials::from_pem(&pem).unwrap());
        format!("{:#}", Client::connect(config).await.unwrap_err())
    };
    assert_denied(Client::connect(tls.cluster.config().insecure(true)).await, "--credentials");

    let untrusted = issue(&Authority::generate(REALM, DAY).unwrap(), Role::Admin, DAY);
    assert!(refusal(untrusted.clone()).await.contains("cannot reach the cluster"));
    // This client trusts the cluster, but the cluster does not trust the client's authority.
    let untrusted = Pem { ca: tls.authority.cert_pem().into(), ..untrusted };
    assert!(refusal(untrusted.clone()).await.contains("cannot reach the cluster"));
    let other_realm = Identity { realm: "other.test".into(), role: Role::Admin };
    let (cert, key) = tls.authority.issue(&other_realm, DAY).unwrap();
    assert!(refusal(Pem { cert, key, ..untrusted }).await.contains("cannot reach the cluster"));

    let admin = tls.client(Role::Admin).await;
    let provider = admin.status().await.unwrap().providers.remove(0);
    let mut store = ValueStoreClient::new(tls.channel(Role::Admin, &provider.address));
    assert_denied(store.sweep(futures::stream::empty()).await, "member");
    let mut manager = ManagerClient::new(tls.channel(Role::Admin, &tls.cluster.endpoints()[0]));
    assert_denied(manager.heartbeat(proto::HeartbeatRequest::default()).await, "member");
    let serving = Listener::bind("127.0.0.1:0", &Transport::tls(tls.credentials(Role::Admin))).await;
    assert!(serving.unwrap_err().to_string().contains("needs a member's"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_authority_changes_under_a_running_client_and_expired_members_recover() {
    let mut tls = TlsCluster::start(ClusterSpec { managers: 3, providers: 1, ..ClusterSpec::default() }).await;
    let own = tls.credentials(Role::Admin);
    let client = Client::connect(tls.cluster.config().credentials(own.clone())).await.unwrap();
    let volume = client.create_volume(NewVolume::new("data")).await.unwrap();
    let old = tls.authority.clone();
    let new = Authority::generate(REALM, DAY).unwrap();
    let both = [old.cert_pem(), new.cert_pem()].concat();
    let provider = tls.cluster.servers.len() - 1;
    // Servers and client go through the stages one after the other. Each restart forces a new TLS handshake.
    let stages = [(&old, both.as_str()), (&new, &both), (&new, new.cert_pem())];
    for (step, (signer, trusted)) in stages.into_iter().enumerate() {
        for (credentials, role) in [(&tls.members, Role::Member), (&own, Role::Admin)] {
            credentials.replace(&Pem { ca: trusted.into(), ..issue(signer, role, DAY) }).unwrap();
            tls.cluster.stop(provider).await;
            tls.cluster.restart(provider).await;
            volume.append("file", random_bytes(step as u64, 100_000)).await.unwrap();
        }
    }
    let outdated = tls.config(Role::Admin).connect_timeout(Duration::ZERO);
    assert!(Client::connect(outdated).await.is_err());

    tls.members.replace(&issue(&new, Role::Member, Duration::ZERO)).unwrap();
    eventually("they have expired", async || tls.members.expires().as_second() < jiff::Timestamp::now().as_second())
        .await;
    for index in 0..=provider {
        tls.cluster.stop(index).await;
        tls.cluster.restart(index).await;
    }
    let no_retries = tls.cluster.config().credentials(own).connect_timeout(Duration::ZERO);
    assert!(Client::connect(no_retries).await.is_err());
    tls.members.replace(&issue(&new, Role::Member, DAY)).unwrap();
    let blob = volume.head().open("file").await.unwrap();
    assert_eq!(blob.read(500_000, 200_000).await.unwrap(), random_bytes(2, 100_000));
}

#[test]
fn the_command_line_makes_credentials_and_a_server_reloads_new_ones() {
    let mut shell = Shell::without_cluster();
    shell.ok("credentials authority ca");
    shell.fails("credentials authority ca", "already");
    shell.fails("credentials issue ca --authority ca --admin", "holds an authority");
    shell.fails("credentials issue admin --authority nowhere --admin", "is no authority");
    shell.fails("status --credentials nowhere", "ca.crt");
    for role in ["member --member", "admin --admin", "app --grant app"] {
        shell.ok(&format!("credentials issue --authority ca {role}"));
    }
    let mut dev = shell.spawn("dev --data-dir cluster --listen 127.0.0.1:0 --credentials member --json");
    shell.endpoint = dev.json_line()["address"].as_str().unwrap().to_owned();
    shell.fails("volume ls", "--credentials");
    shell.ok("--credentials admin volume create data");
    shell.pipe("secret", "--credentials admin put - data/file");
    shell.fails("--credentials app get data/file -", "never made");
    shell.ok("--credentials admin grant add app data --read-only");
    assert_eq!(shell.json("--credentials admin grant ls")[0]["readOnly"], true);
    assert_eq!(shell.ok("--credentials app get data/file -"), "secret");
    shell.fails("--credentials app rm data/file", "read-only");
    shell.ok("--credentials admin grant rm app");
    shell.fails("--credentials admin grant rm app", "no grant");
    shell.fails("--credentials app get data/file -", "revoked");

    shell.ok("credentials authority next");
    shell.ok("credentials issue member --authority next --member");
    shell.fails("--credentials admin volume ls", "TLS failed");
    shell.ok("credentials issue admin --authority next --admin");
    assert_eq!(shell.ok("--credentials admin get data/file -"), "secret");
    assert!(dev.stop(Signal::TERM).success());
}
