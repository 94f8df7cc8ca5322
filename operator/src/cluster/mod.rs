//! One pass over one `BlobCluster`: fetch, apply, observe, decide, act and report.
//!
//! Building, deciding and reporting take no client. A refusal in one matter leaves the others running: above all the
//! renewal of certificates, the disruption budgets and the revoking of grants.

mod act;
mod budget;
mod build;
mod decide;
#[cfg(test)]
mod example;
mod fetch;
#[cfg(test)]
mod golden;
mod observe;
mod plan;
mod pod;
mod quantities;
mod record;
mod report;
mod sight;

use std::time::Duration;

use blobweave_client::{Client, Config};
use blobweave_crds::BlobCluster;
use jiff::Timestamp;
use kube::api::DynamicObject;
use serde_json::json;

pub(crate) use plan::CLUSTER_LABEL;

use self::act::Hands;
use self::budget::Budget;
use self::build::Builder;
use self::decide::Verdict;
use self::plan::{Family, Plan};
use self::record::Record;
use self::sight::Sight;
use crate::api::{Kind, Scope, Seen};
use crate::apply::Owner;
use crate::conditions::{Conditions, Progress, Remark};
use crate::context::{Context, Known};
use crate::error::{Error, Result};
use crate::{access, tls};

/// Kubernetes has no event for what happens inside a cluster, so each is asked again after a while.
const WHILE_WORKING: Duration = Duration::from_secs(2);
const WHILE_SETTLED: Duration = Duration::from_secs(10);

struct Pass<'a> {
    context: &'a Context,
    owner: &'a Owner<'a>,
    cluster: &'a BlobCluster,
    plan: Plan,
    /// Unset while there are no credentials.
    config: Option<Config>,
    client: Option<Client>,
    sight: Option<Sight>,
    /// All that keeps it from being ready, in the order of finding.
    obstacles: Vec<Progress>,
    /// The step that this pass has taken, which has its event already.
    taken: Option<Remark>,
    /// The first error that may pass by itself.
    failure: Option<Error>,
    pause: Duration,
}

/// Gives the pause before the next pass.
pub(crate) async fn reconcile(context: &Context, scope: Scope, object: DynamicObject) -> Result<Duration> {
    let seen = Seen::of(&object);
    let label = (CLUSTER_LABEL, seen.name.clone());
    let owner = &Owner { scope, kind: Kind::CLUSTER, seen, label, applied: &context.applied };
    let cluster: &BlobCluster = &object.try_parse().map_err(Error::unreadable)?;
    let mut pass = Pass {
        context,
        owner,
        cluster,
        plan: Plan::of(cluster),
        config: None,
        client: None,
        sight: None,
        obstacles: Vec::new(),
        taken: None,
        failure: None,
        pause: WHILE_SETTLED,
    };
    let outcome = pass.run().await;
    if let Some(client) = pass.client.take() {
        client.close().await;
    }
    if let Err(error) = outcome {
        pass.obstacles.push(Progress::Refused(error.into_refusal()?));
    }
    let pause = pass.report().await?;
    pass.failure.map_or(Ok(pause), Err)
}

impl Pass<'_> {
    async fn run(&mut self) -> Result<()> {
        fetch::fetch(self.owner, &mut self.plan).await?;
        self.keep_credentials().await?;
        let applied = self.apply().await;
        let is_applied = self.note(applied);
        if let Some(topology) = &self.cluster.spec.topology {
            let placed = act::place(self.owner, &self.plan, topology).await;
            self.note(placed);
        }
        self.observe(is_applied).await?;
        let guarded = self.keep_budgets().await;
        self.note(guarded);
        if let Some(client) = &self.client {
            let revoked = access::revoke_orphans(self.context, self.owner, client).await;
            self.note(revoked);
        }
        if is_applied { self.act().await } else { Ok(()) }
    }

    /// Whether it went well. If not, the pass goes on with other matters, and reports this one.
    fn note(&mut self, outcome: Result<()>) -> bool {
        match outcome.map_err(Error::into_refusal) {
            Ok(()) => return true,
            Err(Ok(refusal)) => self.obstacles.push(Progress::Refused(refusal)),
            Err(Err(error)) => self.failure = self.failure.take().or(Some(error)),
        }
        false
    }

    fn share(&self, change: impl FnOnce(&mut Known)) {
        let mut clusters = self.context.clusters.lock();
        let known = clusters.entry(format!("{}/{}", self.plan.namespace, self.plan.name)).or_default();
        if known.uid != self.owner.seen.uid {
            *known = Known { uid: self.owner.seen.uid.clone(), ..Known::default() };
        }
        change(known);
    }

    async fn keep_credentials(&mut self) -> Result<()> {
        if !self.cluster.spec.tls.enabled {
            self.config = Some(observe::config(&self.plan, None));
            return Ok(());
        }
        let tls::Kept { admin, issuer, member_version, expiries, failure } =
            tls::keep(self.context, self.owner, &self.cluster.spec.tls).await?;
        self.note(failure.map_or(Ok(()), Err));
        self.config = admin.map(|admin| observe::config(&self.plan, Some(admin)));
        if let Some(issuer) = &issuer {
            self.pause = self.pause.min(issuer.terms.settling() / 2);
        }
        self.share(|known| (known.config, known.issuer, known.expiries) = (self.config.clone(), issuer, expiries));
        if let Some(version) = member_version {
            let prompted = act::prompt_kubelets(self.owner, &mut self.plan, &version).await;
            self.note(prompted);
        }
        Ok(())
    }

    async fn apply(&mut self) -> Result<()> {
        quantities::respell(&mut self.plan)?;
        fetch::check_media(&self.plan)?;
        fetch::check_adoption(&self.plan)?;
        let (name, list) = build::manager_list(&self.plan);
        self.owner.apply(Kind::CONFIG_MAP, &name, list).await?;
        for at in 0..self.plan.sets.len() {
            let (plan, set) = (&self.plan, &self.plan.sets[at]);
            let builder = Builder { spec: &self.cluster.spec, plan, set, settings: &self.context.settings };
            self.owner.apply(Kind::SERVICE, &set.name, builder.service()).await?;
            let applied = self.owner.apply(Kind::STATEFUL_SET, &set.name, builder.stateful_set()).await?;
            self.plan.sets[at].workload = Some(fetch::workload(&applied, &self.owner.seen));
        }
        Ok(())
    }

    async fn observe(&mut self, may_found: bool) -> Result<()> {
        let Some(config) = self.config.clone() else { return Ok(()) };
        if self.plan.record.is_none() && may_found {
            self.found(&config).await?;
        }
        let Some(record) = &self.plan.record else { return Ok(()) };
        match observe::look(&self.plan, record, &config).await {
            Ok((client, sight)) => {
                self.client = Some(client);
                act::note_members(self.owner, &mut self.plan, self.sight.insert(sight)).await?;
            }
            Err(obstacle) => self.obstacles.push(obstacle),
        }
        Ok(())
    }

    async fn found(&mut self, config: &Config) -> Result<()> {
        // The status stands in for a record that someone has deleted.
        let known = self.cluster.status.as_ref().and_then(|status| status.cluster_id.clone());
        let found = match known {
            Some(known) => Ok(known),
            None => observe::found_or_adopt(&self.plan, config).await,
        };
        match found {
            // The id reaches the status, which the CSI driver waits for, only after this. So no volume precedes it.
            Ok(cluster_id) => {
                let record = Record { cluster_id, founders: self.plan.managers().running().len() };
                record.create(&self.owner.scope, &self.plan).await?;
                self.owner
                    .announce(&Remark::new("Founded", format!("recorded the cluster {}", record.cluster_id)))
                    .await;
                self.plan.record = Some(record);
            }
            Err(obstacle) => self.obstacles.push(obstacle),
        }
        Ok(())
    }

    async fn keep_budgets(&self) -> Result<()> {
        for family in [Family::MANAGERS, Family::SHARDS, Family::PROVIDERS, Family::EPHEMERAL] {
            let name = Budget::name(&self.plan, family);
            if self.cluster.spec.disruption_budgets && self.plan.sets_in(family).next().is_some() {
                let body = Budget::of(&self.plan, family, self.sight.as_ref()).body(&self.plan, family);
                self.owner.apply(Kind::BUDGET, &name, body).await?;
            } else {
                self.owner.remove(Kind::BUDGET, &name).await?;
            }
        }
        Ok(())
    }

    /// Takes one step at most, since what was seen is out of date after it.
    async fn act(&mut self) -> Result<()> {
        let hands = Hands { owner: self.owner, cluster: self.client.as_ref().zip(self.config.as_ref()) };
        let mut has_acted = false;
        for verdict in decide::decide(&self.plan, self.sight.as_ref(), Timestamp::now()) {
            self.obstacles.push(match verdict {
                Verdict::Refuse(remark) => Progress::Refused(remark),
                Verdict::Wait(remark) => Progress::Working(remark),
                Verdict::Do(_, remark) if has_acted => Progress::Working(remark),
                Verdict::Do(step, remark) => match hands.take(&step).await.map_err(Error::into_refusal) {
                    Err(Ok(refusal)) => Progress::Refused(refusal),
                    Ok(()) => {
                        has_acted = true;
                        self.owner.announce(self.taken.insert(remark.clone())).await;
                        Progress::Working(remark)
                    }
                    // It may have happened all the same.
                    Err(Err(error)) => {
                        has_acted = true;
                        Progress::Working(Remark::new(
                            remark.reason,
                            format!("{}: {}", remark.message, error.in_full()),
                        ))
                    }
                },
            });
        }
        Ok(())
    }

    async fn report(&self) -> Result<Duration> {
        let (before, generation) = (self.cluster.status.clone().unwrap_or_default(), self.cluster.metadata.generation);
        let conditions = Conditions { before: &before.conditions, generation, now: Timestamp::now() };
        let first = Progress::foremost(&self.obstacles);
        let settled = || {
            self.sight.as_ref().map(|sight| report::settled(self.cluster, &self.plan, sight, conditions.was_ready()))
        };
        let unseen = || Progress::Working(Remark::new("Starting", "waiting for the cluster's credentials"));
        // A spec that has been reached stays so through an error of the moment.
        let failure = self.failure.as_ref().filter(|_| !conditions.was_ready());
        let retrying = failure.map(|error| Progress::Working(Remark::new("Retrying", error.in_full())));
        let progress = first.or(retrying).or_else(settled).unwrap_or_else(unseen);

        let status = report::status(self.cluster, &self.plan, self.sight.as_ref(), &progress, &conditions);
        self.share(|known| known.conditions.clone_from(&status.conditions));
        if status != before {
            let is_news = conditions.is_news(&progress) && self.taken.as_ref() != Some(progress.remark());
            self.owner.report(json!(status), is_news.then_some(&progress)).await?;
        }
        let is_working = self.obstacles.iter().chain([&progress]).any(|it| matches!(it, Progress::Working(_)));
        let is_degraded = self.sight.as_ref().is_some_and(|sight| !sight.problems.is_empty());
        Ok(if is_working || is_degraded { self.pause.min(WHILE_WORKING) } else { self.pause })
    }
}
