//! Reconciles a cluster's three Secrets: its CA, its members' credentials and its administrators' credentials.
//!
//! This runs early in each reconcile of a `BlobCluster` with TLS. `rotation` decides what to issue.

mod rotation;
pub(crate) mod secret;

use blobweave_client::{Credentials, Pem};
use blobweave_core::units::parse_duration;
use blobweave_crds::Tls;
use blobweave_rpc::tls::{Authority, Certificate, Role};
use jiff::Timestamp;
use k8s_openapi::api::rbac::v1::{self as rbac, PolicyRule, RoleBinding, RoleRef, Subject};
use kube::ResourceExt;
use kube::api::DynamicObject;

pub(crate) use self::rotation::Issuer;
use self::rotation::{Authorities, MemberCredentials, Policy};
use crate::api::Kind;
use crate::conditions::Explanation;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::manifest::{Manifest, string_map};
use crate::owner::Owner;

/// On the members' Secret: when the present stage of CA rotation began.
const STAGE_SINCE_ANNOTATION: &str = "blobweave.io/trusted-since";
const CSI_SERVICE_ACCOUNTS: [&str; 2] = ["blobweave-csi-controller", "blobweave-csi-node"];

pub(crate) fn member_secret_name(cluster: &str) -> String {
    format!("{cluster}-blobweave-member")
}

pub(crate) fn admin_secret_name(cluster: &str) -> String {
    format!("{cluster}-blobweave-admin")
}

/// When one of a cluster's certificates expires.
#[derive(Clone)]
pub(crate) struct Expiry {
    /// `authority`, `member` or `admin`.
    pub certificate: &'static str,
    pub time: Timestamp,
}

/// A cluster's credentials after [`reconcile`].
pub(crate) struct TlsState {
    /// `None` if the admin Secret holds no usable credentials.
    pub admin: Option<Credentials>,
    /// An error says why the renewal failed. The cluster then goes on with the certificates that it has.
    pub issuer: Result<Issuer>,
    /// The resource version of the members' Secret before this reconcile. The kubelets have had time to see that one.
    pub member_secret_version: Option<String>,
    pub expiries: Vec<Expiry>,
}

/// Renews what is due. Only a failure to read the members' or the admin Secret is returned as an error.
pub(crate) async fn reconcile(context: &Context, owner: &Owner<'_>, spec: &Tls) -> Result<TlsState> {
    let now = Timestamp::now();
    let admin_secret = owner.get(Kind::SECRET, &admin_secret_name(&owner.object.name)).await?;
    let member_secret = owner.get(Kind::SECRET, &member_secret_name(&owner.object.name)).await?;
    let mut renewal = Renewal {
        context,
        owner,
        spec,
        now,
        admin: admin_secret.as_ref().and_then(secret::read_pem),
        members: member_secret.as_ref().and_then(|stored| read_member_credentials(stored, now)),
    };
    let issuer = renewal.run().await;

    let expires = |pem: &Pem| Certificate::parse(&pem.cert).ok().map(|leaf| leaf.expires());
    let times = [
        ("authority", issuer.as_ref().ok().map(|issuer| issuer.ca_certificate.expires())),
        ("member", renewal.members.and_then(|members| expires(&members.pem))),
        ("admin", renewal.admin.as_ref().and_then(expires)),
    ];
    Ok(TlsState {
        admin: renewal.admin.and_then(|admin| Credentials::from_pem(&admin).ok()),
        issuer,
        member_secret_version: member_secret.and_then(|stored| stored.resource_version()),
        expiries: times
            .into_iter()
            .filter_map(|(certificate, time)| Some(Expiry { certificate, time: time? }))
            .collect(),
    })
}

fn read_member_credentials(stored: &DynamicObject, now: Timestamp) -> Option<MemberCredentials> {
    let stage_since = stored.annotations().get(STAGE_SINCE_ANNOTATION).and_then(|since| since.parse().ok());
    Some(MemberCredentials { pem: secret::read_pem(stored)?, stage_since: stage_since.unwrap_or(now) })
}

/// One attempt at renewal. `admin` and `members` follow what the Secrets hold, also if the attempt fails half way.
struct Renewal<'a> {
    context: &'a Context,
    owner: &'a Owner<'a>,
    spec: &'a Tls,
    now: Timestamp,
    admin: Option<Pem>,
    members: Option<MemberCredentials>,
}

impl Renewal<'_> {
    async fn run(&mut self) -> Result<Issuer> {
        let owner = self.owner;
        let policy = self.policy()?;
        let authorities = match &self.spec.authority_secret {
            Some(name) => Authorities { current: self.read_user_authority(name).await?, next: None },
            None => self.reconcile_own_authorities(&policy).await?,
        };

        // The previous leader may have stopped before every BlobAccess had reached the members' stage. So a stage is
        // timed from when this operator took over, at the earliest.
        let mut members_as_timed = self.members.clone();
        if let Some(members) = &mut members_as_timed {
            members.stage_since = members.stage_since.max(self.context.leader_since);
        }
        let issuer = Issuer::new(policy, authorities, members_as_timed.as_ref(), self.now)?;

        let admin = issuer.renew(self.admin.as_ref(), Role::Admin, self.now)?;
        owner.apply(secret::manifest(&admin_secret_name(&owner.object.name), &admin.files())).await?;
        self.admin = Some(admin);

        // The members' Secret is written last, because it records the stage.
        let members = issuer.renew_members(self.members.as_ref(), self.now)?;
        let mut manifest = secret::manifest(&member_secret_name(&owner.object.name), &members.pem.files());
        manifest.metadata.annotations = Some(string_map(&[(STAGE_SINCE_ANNOTATION, &members.stage_since.to_string())]));
        owner.apply(manifest).await?;
        if let Some(change) = self.members.as_ref().and_then(|old| describe_change(&old.pem, &members.pem)) {
            owner.record_event(&change).await;
        }
        self.members = Some(members);

        self.authorize_csi_driver().await?;
        Ok(issuer)
    }

    fn policy(&self) -> Result<Policy> {
        let parse = |text: &str| {
            parse_duration(text).map_err(|error| Error::Stalled { reason: "InvalidSpec", message: error.to_string() })
        };
        Ok(Policy {
            realm: format!("{}.{}.blobweave", self.owner.object.name, self.owner.scope.namespace),
            certificate_lifetime: parse(&self.spec.certificate_lifetime)?,
            authority_lifetime: parse(&self.spec.authority_lifetime)?,
        })
    }

    /// Reads the CA that `tls.authoritySecret` names.
    async fn read_user_authority(&self, name: &str) -> Result<Authority> {
        let unusable = |cause: String| {
            let message =
                format!("no certificate can be issued from the Secret {name} of tls.authoritySecret: {cause}");
            Error::Stalled { reason: "BadAuthority", message }
        };
        let stored = self.owner.scope.get(Kind::SECRET, name).await?;
        let stored = stored.ok_or_else(|| unusable("create it, with a CA's tls.crt and tls.key".into()))?;
        let authority = secret::read_authority(&stored, "tls").map_err(|error| unusable(format!("{error:#}")))?;

        let expires = Certificate::parse(authority.cert_pem())?.expires();
        if expires <= self.now {
            return Err(unusable(format!("its CA expired at {expires}: put a new one there")));
        }
        Ok(authority)
    }

    /// Creates or rotates the operator's own CA, and stores it before anything is signed with it.
    async fn reconcile_own_authorities(&self, policy: &Policy) -> Result<Authorities> {
        let name = format!("{}-blobweave-ca", self.owner.object.name);
        let mut stored = Vec::new();
        if let Some(ca_secret) = self.owner.get(Kind::SECRET, &name).await? {
            stored.extend(["tls", "next"].iter().filter_map(|stem| secret::read_authority(&ca_secret, stem).ok()));
        }
        let authorities = policy.rotate_authorities(stored, self.members.as_ref(), self.now)?;

        let mut files = vec![("tls.crt", authorities.current.cert_pem()), ("tls.key", authorities.current.key_pem())];
        if let Some(next) = &authorities.next {
            files.extend([("next.crt", next.cert_pem()), ("next.key", next.key_pem())]);
        }
        self.owner.apply(secret::manifest(&name, &files)).await?;
        Ok(authorities)
    }

    /// Lets the CSI driver read the admin Secret, and no other. The Role and its binding take the Secret's name.
    async fn authorize_csi_driver(&self) -> Result<()> {
        let name = admin_secret_name(&self.owner.object.name);
        let rule = PolicyRule {
            api_groups: Some(vec![String::new()]),
            resources: Some(vec![Kind::SECRET.plural.into()]),
            resource_names: Some(vec![name.clone()]),
            verbs: vec!["get".into(), "list".into(), "watch".into()],
            ..PolicyRule::default()
        };
        let role = rbac::Role { rules: Some(vec![rule]), ..rbac::Role::default() };
        self.owner.apply(Manifest::new(&name, &role)).await?;

        let subjects = CSI_SERVICE_ACCOUNTS.map(|account| Subject {
            kind: "ServiceAccount".into(),
            name: account.into(),
            namespace: Some(self.context.settings.namespace.clone()),
            ..Subject::default()
        });
        let role_ref =
            RoleRef { api_group: Some("rbac.authorization.k8s.io".into()), kind: "Role".into(), name: name.clone() };
        let binding = RoleBinding { role_ref, subjects: Some(subjects.into()), ..RoleBinding::default() };
        self.owner.apply(Manifest::new(&name, &binding)).await?;
        Ok(())
    }
}

/// The event for a change of the members' credentials, or `None` if they are the same.
fn describe_change(old: &Pem, new: &Pem) -> Option<Explanation> {
    if old.ca != new.ca {
        let message = match Certificate::parse_all(&new.ca).map_or(0, |trusted| trusted.len()) {
            1 => "only the present CA is trusted now".to_owned(),
            count => format!("{count} CAs are trusted while one replaces another"),
        };
        return Some(Explanation::new("TrustChanged", message));
    }
    if old.cert == new.cert {
        return None;
    }
    let expires = Certificate::parse(&new.cert).ok()?.expires();
    Some(Explanation::new("CertificatesRenewed", format!("the members' new certificate is valid until {expires}")))
}
