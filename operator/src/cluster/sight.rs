//! What the version managers say of the cluster, and which member each of their entries is.

use blobweave_crds::ArchiveStatus;

use super::plan::{Member, MemberSet, Plan, Role};

#[derive(Debug, Clone, Default)]
pub(crate) struct Sight {
    pub serving: bool,
    /// What keeps it from being healthy.
    pub problems: Vec<String>,
    pub copies_missing: bool,
    pub servers: Vec<Server>,
    pub groups: Vec<Group>,
    /// Looked up only while providers are to go.
    pub volumes: Vec<Volume>,
    /// With what is wrong with it, if anything.
    pub archive: Option<(ArchiveStatus, Option<String>)>,
}

/// A version manager or a store.
#[derive(Debug, Clone)]
pub(crate) struct Server {
    pub id: String,
    pub role: Role,
    pub pool: Option<String>,
    pub address: String,
    pub up: bool,
    pub leader: bool,
    /// A version manager that does not vote yet.
    pub learner: bool,
    pub host: String,
    pub draining: bool,
    pub groups: u32,
    pub stored_bytes: u64,
    pub free_bytes: u64,
}

#[derive(Debug, Clone)]
pub(crate) struct Group {
    pub members: Vec<String>,
    pub empty: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Volume {
    pub name: String,
    pub pool: Option<String>,
    pub copies: usize,
}

impl Server {
    pub fn new(id: String, role: Role, address: String, up: bool) -> Self {
        Self {
            id,
            role,
            pool: None,
            address,
            up,
            leader: false,
            learner: false,
            host: String::new(),
            draining: false,
            groups: 0,
            stored_bytes: 0,
            free_bytes: 0,
        }
    }

    /// Whether the cluster counts on it.
    fn is_needed(&self) -> bool {
        self.role == Role::VersionManager || self.groups > 0
    }
}

impl Sight {
    /// By the id that is noted on its claim.
    pub fn server(&self, member: &Member) -> Option<&Server> {
        self.servers.iter().find(|server| Some(&*server.id) == member.id())
    }

    fn servers_of<'a>(&'a self, set: &MemberSet) -> impl Iterator<Item = &'a Server> {
        self.servers.iter().filter(|server| server.role == set.role && server.pool == set.pool)
    }

    /// Whether its present pod does its full share. Kubernetes and the cluster must both say so.
    pub fn is_up(&self, member: &Member) -> bool {
        let (Some(server), Some(pod)) = (self.server(member), &member.pod) else { return false };
        let is_this_pod = server.role == Role::VersionManager || pod.address.as_ref() == Some(&server.address);
        member.is_ready() && is_this_pod && server.up && !server.learner
    }

    /// A server that the cluster counts on, and that no claim is known to be. It could be any of them.
    pub fn stray(&self, set: &MemberSet) -> Option<&Server> {
        self.servers_of(set)
            .find(|server| server.is_needed() && set.members.iter().all(|it| it.id() != Some(&server.id)))
    }

    /// Whether the cluster can do without its disk for good.
    pub fn can_spare(&self, set: &MemberSet, member: &Member) -> bool {
        self.stray(set).is_none() && self.server(member).is_none_or(|server| server.draining && !server.is_needed())
    }

    /// The id to note on a member's claim, if there is a new one and no doubt of it. Addresses pass from pod to pod, and
    /// both Kubernetes and the cluster may be slow to hear of that.
    pub fn identify(&self, plan: &Plan, set: &MemberSet, member: &Member) -> Option<&str> {
        let address = if set.role == Role::VersionManager {
            plan.endpoint(member)
        } else {
            let address = member.pod.as_ref().filter(|_| member.is_ready())?.address.as_ref()?;
            let pods = set.members.iter().filter_map(|other| other.pod.as_ref());
            (pods.filter(|pod| pod.address.as_ref() == Some(address)).count() == 1).then(|| address.clone())?
        };
        let mut there =
            self.servers_of(set).filter(|it| it.address == address && (it.up || it.role == Role::VersionManager));
        let (Some(server), None) = (there.next(), there.next()) else { return None };
        set.members.iter().all(|other| other.id() != Some(&server.id)).then_some(&server.id)
    }
}
