//! Tests in which clients keep working while hosts fail, and must see a linearizable history.

use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, sleep};

use super::clients::Clients;
use super::cluster::{Cluster, Fault};
use super::isolation::isolated;
use super::network::HOSTS;
use crate::harness::seeds;

#[test]
fn clients_see_only_pauses_while_one_host_after_another_fails() {
    isolated(seeds(0..1), async |seed| {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut cluster = Cluster::start().await;
        let clients = Clients::start(&cluster, seed).await;

        // Each fault comes with its host. `None` stands for whichever host leads by then.
        let transient = [Fault::Kill, Fault::Pause, Fault::Partition];
        let mut plan = transient.map(|fault| (fault, None)).to_vec();
        plan.push((transient[random.random_range(0..transient.len())], Some(random.random_range(0..HOSTS))));
        plan.push((Fault::Wipe, random.random_bool(0.5).then_some(random.random_range(0..HOSTS))));
        plan.shuffle(&mut random);
        for (fault, host) in plan {
            let leader = cluster.leader().await;
            let host = host.unwrap_or(leader);
            let length = Duration::from_millis(random.random_range(500..7000));
            eprintln!("seed {seed}: {fault:?} of host {host} for {length:?}, while host {leader} leads");
            cluster.inject(fault, host);
            sleep(length).await;
            cluster.heal(fault, host);
            clients.await_progress().await;
            // Until the wiped host's copies are rebuilt, the next fault would take away a second copy.
            if fault == Fault::Wipe {
                cluster.await_health().await;
            }
        }
        clients.verify(&mut cluster).await;
    });
}

#[test]
fn all_managers_come_back_at_once_on_new_addresses_that_have_no_names_at_first() {
    isolated(seeds(0..1), async |seed| {
        let mut cluster = Cluster::start().await;
        let clients = Clients::start(&cluster, seed).await;
        let restore_names = cluster.move_managers();
        sleep(Duration::from_millis(SmallRng::seed_from_u64(seed).random_range(1500..4000))).await;
        restore_names();
        let named = Instant::now();
        clients.await_progress().await;
        eprintln!("every client went on {:.1?} after the new addresses had names", named.elapsed());
        clients.verify(&mut cluster).await;
    });
}
