//! Keeps a cluster's CA, and the Secrets of its members and its administrators.

mod rotation;
pub(crate) mod secret;

use blobweave_client::{Credentials, Pem};
use blobweave_core::units::parse_duration;
use blobweave_crds::Tls;
use blobweave_rpc::tls::{Authority, Certificate, Role};
use jiff::Timestamp;
use kube::ResourceExt;
use serde_json::json;

pub(crate) use rotation::Issuer;
use rotation::{Held, Own, Terms};

use crate::api::Kind;
use crate::apply::Owner;
use crate::conditions::Remark;
use crate::context::Context;
use crate::error::{Error, Result};

/// On the members' Secret: when it entered its present stage.
const SINCE: &str = "blobweave.io/trusted-since";
const DRIVER_ACCOUNTS: [&str; 2] = ["blobweave-csi-controller", "blobweave-csi-node"];

pub(crate) fn member_secret(cluster: &str) -> String {
    format!("{cluster}-blobweave-member")
}

pub(crate) fn admin_secret(cluster: &str) -> String {
    format!("{cluster}-blobweave-admin")
}

#[derive(Default)]
pub(crate) struct Kept {
    pub admin: Option<Credentials>,
    pub issuer: Option<Issuer>,
    /// The version of the members' Secret before this pass. A kubelet has had time to hear of that one.
    pub member_version: Option<String>,
    pub expiries: Vec<(&'static str, Timestamp)>,
    /// Why nothing was renewed. The cluster goes on with what it has.
    pub failure: Option<Error>,
}

struct Keeper<'a> {
    context: &'a Context,
    owner: &'a Owner<'a>,
    spec: &'a Tls,
    now: Timestamp,
    admin: Option<Pem>,
    members: Option<Held>,
}

pub(crate) async fn keep(context: &Context, owner: &Owner<'_>, spec: &Tls) -> Result<Kept> {
    let (name, now) = (&owner.seen.name, Timestamp::now());
    let admin = owner.get(Kind::SECRET, &admin_secret(name)).await?;
    let stored = owner.get(Kind::SECRET, &member_secret(name)).await?;
    let members = stored.as_ref().and_then(|stored| {
        let since = stored.annotations().get(SINCE).and_then(|since| since.parse().ok());
        Some(Held { pem: secret::pem(stored)?, since: since.unwrap_or(now) })
    });
    let mut keeper = Keeper { context, owner, spec, now, admin: admin.as_ref().and_then(secret::pem), members };
    let (issuer, failure) = match keeper.renew().await {
        Ok(issuer) => (Some(issuer), None),
        Err(error) => (None, Some(error)),
    };

    let expiry = |pem: &Pem| Certificate::parse(&pem.cert).ok().map(|leaf| leaf.expires());
    let expiries = [
        ("authority", issuer.as_ref().map(|issuer| issuer.signer.expires())),
        ("member", keeper.members.and_then(|held| expiry(&held.pem))),
        ("admin", keeper.admin.as_ref().and_then(expiry)),
    ];
    Ok(Kept {
        admin: keeper.admin.and_then(|admin| Credentials::from_pem(&admin).ok()),
        issuer,
        member_version: stored.and_then(|stored| stored.resource_version()),
        expiries: expiries.into_iter().filter_map(|(name, expires)| Some((name, expires?))).collect(),
        failure,
    })
}

impl Keeper<'_> {
    async fn renew(&mut self) -> Result<Issuer> {
        let (owner, terms) = (self.owner, self.terms()?);
        let signers = match &self.spec.authority_secret {
            Some(name) => (self.given_authority(name).await?, None),
            None => self.own_authorities(&terms).await?,
        };
        // The last operator may have stopped before every BlobAccess had reached the members' stage.
        let cautious = self.members.clone().map(|held| Held { since: held.since.max(self.context.started), ..held });
        let issuer = Issuer::new(terms, signers, cautious.as_ref(), self.now)?;

        let admin = issuer.renew(self.admin.as_ref(), Role::Admin, self.now)?;
        owner.apply(Kind::SECRET, &admin_secret(&owner.seen.name), secret::body(admin.files())).await?;
        self.admin = Some(admin);

        // Last, since it records the stage.
        let members = issuer.renew_members(self.members.as_ref(), self.now)?;
        let mut body = secret::body(members.pem.files());
        body["metadata"]["annotations"][SINCE] = json!(members.since);
        owner.apply(Kind::SECRET, &member_secret(&owner.seen.name), body).await?;
        if let Some(news) = self.members.as_ref().and_then(|old| change(&old.pem, &members.pem)) {
            owner.announce(&news).await;
        }
        self.members = Some(members);

        self.let_the_driver_in().await.map(|()| issuer)
    }

    fn terms(&self) -> Result<Terms> {
        let lifetime = |text: &str| {
            parse_duration(text).map_err(|error| Error::Refused { reason: "InvalidSpec", message: error.to_string() })
        };
        Ok(Terms {
            realm: format!("{}.{}.blobweave", self.owner.seen.name, self.owner.scope.namespace),
            certificate: lifetime(&self.spec.certificate_lifetime)?,
            authority: lifetime(&self.spec.authority_lifetime)?,
        })
    }

    async fn given_authority(&self, name: &str) -> Result<Authority> {
        let refusal = |cause: String| {
            let message =
                format!("no certificate can be issued from the Secret {name} of tls.authoritySecret: {cause}");
            Error::Refused { reason: "BadAuthority", message }
        };
        let stored = self.owner.scope.get(Kind::SECRET, name).await?;
        let stored = stored.ok_or_else(|| refusal("create it, with a CA's tls.crt and tls.key".into()))?;
        let authority = secret::authority(&stored, "tls").map_err(|error| refusal(format!("{error:#}")))?;
        let expires = Certificate::parse(authority.cert_pem())?.expires();
        if expires <= self.now {
            return Err(refusal(format!("its CA expired at {expires}: put a new one there")));
        }
        Ok(authority)
    }

    async fn own_authorities(&self, terms: &Terms) -> Result<(Authority, Option<Authority>)> {
        let name = format!("{}-blobweave-ca", self.owner.seen.name);
        let stored = self.owner.get(Kind::SECRET, &name).await?;
        let read = |stem: &str| stored.as_ref().and_then(|stored| secret::authority(stored, stem).ok());
        let own = Own { current: read("tls"), next: read("next") };
        let (current, next) = terms.succession(own, self.members.as_ref(), self.now)?;
        let mut files = vec![("tls.crt", current.cert_pem()), ("tls.key", current.key_pem())];
        files.extend(next.iter().flat_map(|next| [("next.crt", next.cert_pem()), ("next.key", next.key_pem())]));
        self.owner.apply(Kind::SECRET, &name, secret::body(files)).await?;
        Ok((current, next))
    }

    /// The CSI driver may read this one Secret, and no other.
    async fn let_the_driver_in(&self) -> Result<()> {
        let (name, namespace) = (admin_secret(&self.owner.seen.name), &self.context.settings.namespace);
        let rule = json!({"apiGroups": [""], "resources": ["secrets"], "resourceNames": [name], "verbs": ["get", "list", "watch"]});
        self.owner.apply(Kind::ROLE, &name, json!({"rules": [rule]})).await?;
        let subjects =
            DRIVER_ACCOUNTS.map(|name| json!({"kind": "ServiceAccount", "name": name, "namespace": namespace}));
        let role = json!({"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": name});
        self.owner.apply(Kind::ROLE_BINDING, &name, json!({"roleRef": role, "subjects": subjects})).await.map(drop)
    }
}

fn change(old: &Pem, new: &Pem) -> Option<Remark> {
    if old.ca != new.ca {
        let message = match Certificate::parse_all(&new.ca).map_or(0, |trusted| trusted.len()) {
            1 => "only the present CA is trusted now".to_owned(),
            count => format!("{count} CAs are trusted while one replaces another"),
        };
        return Some(Remark::new("TrustChanged", message));
    }
    let expires = Certificate::parse(&new.cert).ok().filter(|_| old.cert != new.cert)?.expires();
    Some(Remark::new("CertificatesRenewed", format!("the members' new certificate is valid until {expires}")))
}
