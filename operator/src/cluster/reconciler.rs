//! Runs the stages of one reconcile of a `BlobCluster`, and gathers what blocks it.
//!
//! A failure in one part leaves the other parts running. That matters most for the renewal of certificates, the
//! disruption budgets and the revoking of grants.

use std::time::Duration;

use blobweave_client::Config;
use blobweave_crds::BlobCluster;
use jiff::Timestamp;
use kube::api::DynamicObject;
use serde_json::json;

use super::act::{Connection, Executor};
use super::budget::Budget;
use super::build::{self, SetBuilder};
use super::decide::{self, Decision};
use super::identity::IdentityRecord;
use super::member::MemberClass;
use super::names::CLUSTER_LABEL;
use super::names::annotation::STOP_MANAGERS;
use super::observe::{self, Observation};
use super::observed_state::ObservedState;
use super::plan::Plan;
use super::survey::Survey;
use super::{annotate, fetch, quantities, report, validate};
use crate::api::{Kind, ObjectVersion, Scope};
use crate::conditions::{Conditions, Explanation, Progress};
use crate::context::{CachedCluster, Context, cluster_key};
use crate::error::{Error, Failure, Result};
use crate::owner::{Label, Owner};
use crate::{access, tls};

// Kubernetes sends no event for what happens inside a cluster, so every reconcile ends with a requeue.
const REQUEUE_WHILE_RECONCILING: Duration = Duration::from_secs(2);
const REQUEUE_WHILE_STEADY: Duration = Duration::from_secs(10);

/// The state of one reconcile.
pub(super) struct ClusterReconciler<'a> {
    context: &'a Context,
    owner: &'a Owner<'a>,
    cluster: &'a BlobCluster,
    plan: Plan,
    /// How to connect as an administrator. `None` while there are no credentials.
    config: Option<Config>,
    /// `None`, like `observed`, unless the version managers have answered.
    connection: Option<Connection>,
    pub observed: Option<ObservedState>,
    /// Everything that keeps the cluster from being ready, in the order in which it was found.
    blockers: Vec<Progress>,
    /// The event of the operation that this reconcile ran, so that the status does not repeat it.
    operation_event: Option<Explanation>,
    /// The first error that a later reconcile may not meet.
    transient_error: Option<Error>,
    requeue_after: Duration,
}

/// Returns the time until the next reconcile.
pub(crate) async fn reconcile(context: &Context, scope: Scope, object: DynamicObject) -> Result<Duration> {
    let version = ObjectVersion::of(&object);
    let label = Label { key: CLUSTER_LABEL, value: version.name.clone() };
    let owner = Owner { scope, kind: Kind::CLUSTER, object: version, label, apply_cache: &context.apply_cache };
    let cluster: BlobCluster = object.try_parse().map_err(Error::unparsable)?;

    let mut reconciler = ClusterReconciler::new(context, &owner, &cluster, Plan::from_spec(&cluster));
    let outcome = reconciler.run().await;
    if let Some(connection) = reconciler.connection.take() {
        connection.client.close().await;
    }
    match outcome.map_err(Error::classify) {
        Ok(()) => {}
        Err(Failure::Permanent(explanation)) => reconciler.blockers.push(Progress::Stalled(explanation)),
        Err(Failure::Transient(error)) => return Err(error),
    }

    let requeue_after = reconciler.report().await?;
    reconciler.transient_error.map_or(Ok(requeue_after), Err)
}

impl<'a> ClusterReconciler<'a> {
    pub fn new(context: &'a Context, owner: &'a Owner<'a>, cluster: &'a BlobCluster, plan: Plan) -> Self {
        Self {
            context,
            owner,
            cluster,
            plan,
            config: None,
            connection: None,
            observed: None,
            blockers: Vec::new(),
            operation_event: None,
            transient_error: None,
            requeue_after: REQUEUE_WHILE_STEADY,
        }
    }

    /// Runs every stage but the report.
    async fn run(&mut self) -> Result<()> {
        fetch::fetch(self.owner, &mut self.plan).await?;
        let is_paused = self.cluster.spec.paused;
        if is_paused {
            self.plan.desire_what_is_live();
        }
        self.reconcile_credentials().await?;
        annotate::adopt_claims(&self.owner.scope, &mut self.plan).await?;

        let applied = if is_paused { Ok(()) } else { self.apply().await };
        let is_applied = applied.is_ok() && !is_paused;
        self.defer_failure(applied);
        if !is_paused {
            let protected = annotate::protect_local_disks(&self.owner.scope, &mut self.plan).await;
            self.defer_failure(protected);
        }
        if let Some(topology) = &self.cluster.spec.topology {
            let assigned = annotate::assign_topology(&self.owner.scope, &self.plan, topology).await;
            self.defer_failure(assigned);
        }

        // Without version managers there is nothing to observe, and no operation must touch their claims.
        if self.plan.stops_managers {
            let message = if is_paused {
                format!("the annotation {STOP_MANAGERS} takes effect only while spec.paused is not set")
            } else {
                format!("the version managers are stopped: remove the annotation {STOP_MANAGERS} to start them")
            };
            self.blockers.push(Progress::stalled("ManagersStopped", message));
            return self.apply_budgets().await;
        }

        if is_applied && self.plan.identity.is_none() {
            self.bootstrap().await?;
        }
        self.observe().await?;
        let budgeted = self.apply_budgets().await;
        self.defer_failure(budgeted);
        if let Some(connection) = &self.connection {
            let revoked = access::revoke_orphaned_grants(self.context, self.owner, &connection.client).await;
            self.defer_failure(revoked);
        }

        if is_applied {
            self.decide_and_act().await;
        }
        Ok(())
    }

    /// Keeps a failure for the report, so that the reconcile can go on with its other parts.
    fn defer_failure(&mut self, outcome: Result<()>) {
        match outcome.map_err(Error::classify) {
            Ok(()) => {}
            Err(Failure::Permanent(explanation)) => self.blockers.push(Progress::Stalled(explanation)),
            Err(Failure::Transient(error)) => {
                self.transient_error.get_or_insert(error);
            }
        }
    }

    /// Updates this cluster's entry in the shared cache. That of an earlier `BlobCluster` of its name is dropped first.
    fn update_cache(&self, update: impl FnOnce(&mut CachedCluster)) {
        let mut clusters = self.context.clusters.lock();
        let cached = clusters.entry(cluster_key(&self.plan.namespace, &self.plan.name)).or_default();
        if cached.uid != self.owner.object.uid {
            *cached = CachedCluster { uid: self.owner.object.uid.clone(), ..CachedCluster::default() };
        }
        update(cached);
    }

    async fn reconcile_credentials(&mut self) -> Result<()> {
        if !self.cluster.spec.tls.enabled {
            self.config = Some(observe::client_config(&self.plan, None));
            return Ok(());
        }
        let state = tls::reconcile(self.context, self.owner, &self.cluster.spec.tls).await?;
        self.config = state.admin.map(|admin| observe::client_config(&self.plan, Some(admin)));
        let issuer = match state.issuer {
            Ok(issuer) => {
                self.requeue_after = self.requeue_after.min(issuer.policy.max_requeue_delay());
                Some(issuer)
            }
            Err(error) => {
                self.defer_failure(Err(error));
                None
            }
        };
        self.update_cache(|cached| {
            cached.config = self.config.clone();
            cached.issuer = issuer;
            cached.expiries = state.expiries;
        });

        if let Some(version) = &state.member_secret_version {
            let refreshed = annotate::refresh_mounted_secrets(&self.owner.scope, &mut self.plan, version).await;
            self.defer_failure(refreshed);
        }
        Ok(())
    }

    /// Applies the list of version managers, and each set's Service and StatefulSet.
    pub async fn apply(&mut self) -> Result<()> {
        quantities::normalize(&mut self.plan)?;
        validate::check_media(&self.plan)?;
        validate::check_adoption(&self.plan)?;

        self.owner.apply(build::manager_list(&self.plan)).await?;
        for index in 0..self.plan.sets.len() {
            let set = &self.plan.sets[index];
            let builder =
                SetBuilder { spec: &self.cluster.spec, plan: &self.plan, set, settings: &self.context.settings };
            self.owner.apply(builder.service()).await?;
            let live = self.owner.apply(builder.stateful_set()).await?;
            self.plan.sets[index].live = Some(fetch::parse_stateful_set(&live, &self.owner.object));
        }
        Ok(())
    }

    /// Creates the identity record, after bootstrapping the cluster if it is new.
    async fn bootstrap(&mut self) -> Result<()> {
        let Some(config) = &self.config else { return Ok(()) };
        // The status stands in for a record that someone has deleted.
        let cluster_id = match self.cluster.status.as_ref().and_then(|status| status.cluster_id.clone()) {
            Some(cluster_id) => Ok(cluster_id),
            None => observe::bootstrap_or_adopt(&self.plan, config).await,
        };
        match cluster_id {
            // The CSI driver waits for the id in the status, which is written later. So no volume precedes the record.
            Ok(cluster_id) => {
                let event = Explanation::new("Founded", format!("recorded the cluster {cluster_id}"));
                let bootstrap_managers = self.plan.managers().members_to_run().len();
                let identity = IdentityRecord { cluster_id, bootstrap_managers };
                identity.create(&self.owner.scope, &self.plan).await?;
                self.owner.record_event(&event).await;
                self.plan.identity = Some(identity);
            }
            Err(blocker) => self.blockers.push(blocker),
        }
        Ok(())
    }

    async fn observe(&mut self) -> Result<()> {
        let Some(config) = self.config.clone() else { return Ok(()) };
        let Some(identity) = &self.plan.identity else { return Ok(()) };
        match observe::observe(&self.plan, identity, &config).await {
            Ok(Observation { client, state }) => {
                self.connection = Some(Connection { client, config });
                let observed = self.observed.insert(state);
                annotate::record_member_ids(&self.owner.scope, &mut self.plan, observed).await?;
            }
            Err(blocker) => self.blockers.push(blocker),
        }
        Ok(())
    }

    pub async fn apply_budgets(&self) -> Result<()> {
        for class in MemberClass::ALL {
            if self.cluster.spec.disruption_budgets && self.plan.sets_in_class(class).next().is_some() {
                let budget = Budget::compute(&self.plan, class, self.observed.as_ref());
                self.owner.apply(budget.manifest(&self.plan, class)).await?;
            } else {
                self.owner.delete_if_owned(Kind::BUDGET, &Budget::name(&self.plan, class)).await?;
            }
        }
        Ok(())
    }

    /// Runs one operation at most, because the plan and the observed state are out of date after it.
    async fn decide_and_act(&mut self) {
        let mut survey = None;
        if self.cluster.spec.replace_members {
            let taken = Survey::take(&self.owner.scope, &self.plan, self.observed.as_ref()).await;
            self.defer_failure(taken.map(|taken| survey = Some(taken)));
        }

        let executor = Executor { owner: self.owner, connection: self.connection.as_ref() };
        let mut has_acted = false;
        for decision in decide::decide(&self.plan, self.observed.as_ref(), survey.as_ref(), Timestamp::now()) {
            let blocker = match decision {
                Decision::Stall(why) => Progress::Stalled(why),
                Decision::Wait(why) => Progress::Reconciling(why),
                Decision::Run(_, why) if has_acted => Progress::Reconciling(why),
                Decision::Run(operation, why) => match executor.execute(&operation).await.map_err(Error::classify) {
                    Ok(()) => {
                        has_acted = true;
                        self.owner.record_event(&why).await;
                        self.operation_event = Some(why.clone());
                        Progress::Reconciling(why)
                    }
                    Err(Failure::Permanent(cause)) => Progress::Stalled(cause),
                    Err(Failure::Transient(error)) => {
                        // Unless a disruption budget has refused it, the operation may have taken effect all the same.
                        has_acted = !error.is_too_many_requests();
                        Progress::reconciling(why.reason, format!("{}: {}", why.message, error.with_causes()))
                    }
                },
            };
            self.blockers.push(blocker);
        }
    }

    /// What the `Ready` condition is to say.
    fn progress(&self, was_ready: bool) -> Progress {
        if let Some(blocker) = Progress::most_urgent(&self.blockers) {
            return blocker;
        }
        // A cluster that has reached this spec stays ready through a transient error.
        if !was_ready && let Some(error) = &self.transient_error {
            return Progress::reconciling("Retrying", error.with_causes());
        }
        match &self.observed {
            Some(observed) => report::idle_progress(self.cluster, &self.plan, observed, was_ready),
            None if self.cluster.spec.paused => {
                Progress::reconciling("Paused", "unset spec.paused to start the cluster")
            }
            None => Progress::reconciling("Starting", "waiting for the cluster's credentials"),
        }
    }

    /// Writes the status if it has changed, and returns the time until the next reconcile.
    async fn report(&self) -> Result<Duration> {
        let previous = self.cluster.status.clone().unwrap_or_default();
        let generation = self.cluster.metadata.generation;
        let conditions = Conditions { previous: &previous.conditions, generation, now: Timestamp::now() };
        let progress = self.progress(conditions.was_ready());

        let status = report::status(self.cluster, &self.plan, self.observed.as_ref(), &progress, &conditions);
        self.update_cache(|cached| cached.conditions.clone_from(&status.conditions));
        if status != previous {
            let has_event = self.operation_event.as_ref() == Some(progress.explanation());
            let needs_event = conditions.deserves_event(&progress) && !has_event;
            self.owner.write_status(json!(status), needs_event.then_some(&progress)).await?;
        }

        let is_reconciling = self.blockers.iter().chain([&progress]).any(|it| matches!(it, Progress::Reconciling(_)));
        let is_degraded = self.observed.as_ref().is_some_and(|observed| !observed.problems.is_empty());
        if is_reconciling || is_degraded {
            return Ok(self.requeue_after.min(REQUEUE_WHILE_RECONCILING));
        }
        Ok(self.requeue_after)
    }
}
