//! When certificates are renewed, and how one CA replaces another without downtime. Nothing here does I/O.
//!
//! A CA is rotated in three stages: everyone trusts the new CA, then the new CA signs, and last the old CA is dropped.
//! Each stage begins only when the one before has had time to reach every pod. The members' Secret tells which stage
//! the cluster is in.

use std::time::Duration;

use blobweave_client::{Credentials, Pem, Result};
use blobweave_rpc::tls::{Authority, Certificate, Identity, Role};
use jiff::Timestamp;

/// The kubelet refreshes a mounted Secret within about two minutes, so this leaves a margin.
const MAX_PROPAGATION_DELAY: Duration = Duration::from_secs(300);

/// For whom a cluster's certificates are issued, and for how long.
#[derive(Debug, Clone)]
pub(crate) struct Policy {
    /// The name of the cluster in its certificates.
    pub realm: String,
    pub certificate_lifetime: Duration,
    pub authority_lifetime: Duration,
}

/// The CA to sign with, and its successor if a rotation has begun.
#[derive(Debug, Clone)]
pub(crate) struct Authorities {
    pub current: Authority,
    pub next: Option<Authority>,
}

/// The contents of the members' Secret.
#[derive(Debug, Clone)]
pub(crate) struct MemberCredentials {
    pub pem: Pem,
    /// When the trusted CAs, or the one that signs, last changed.
    pub stage_since: Timestamp,
}

impl MemberCredentials {
    fn trusted(&self) -> Vec<Certificate> {
        Certificate::parse_all(&self.pem.ca).unwrap_or_default()
    }

    fn time_in_stage(&self, now: Timestamp) -> Duration {
        time_between(self.stage_since, now)
    }
}

/// Zero if `to` is before `from`.
fn time_between(from: Timestamp, to: Timestamp) -> Duration {
    to.duration_since(from).try_into().unwrap_or_default()
}

fn remaining_lifetime(authority: &Authority, now: Timestamp) -> Duration {
    Certificate::parse(authority.cert_pem()).map_or(Duration::ZERO, |parsed| time_between(now, parsed.expires()))
}

/// The lifetime to ask for so that a certificate expires at `now + lifetime`. Certificates are dated by the machine's
/// clock, which has gone on since `now`.
fn lifetime_by_clock(now: Timestamp, lifetime: Duration) -> Duration {
    time_between(Timestamp::now(), now.checked_add(lifetime).unwrap_or(Timestamp::MAX))
}

impl Policy {
    /// The time that a change to a Secret is given to reach every pod.
    pub fn propagation_delay(&self) -> Duration {
        MAX_PROPAGATION_DELAY.min(self.certificate_lifetime / 4)
    }

    /// The longest time between two reconciles that lets each stage reach every Secret before the next begins.
    pub fn max_requeue_delay(&self) -> Duration {
        self.propagation_delay() / 2
    }

    /// Advances the operator's own CA. `stored` has the current CA and then its successor, as far as they exist.
    ///
    /// A successor is trusted for a certificate's whole lifetime before it signs. By then it is known even to a program
    /// that reloads its credentials only when they expire.
    pub fn rotate_authorities(
        &self,
        stored: Vec<Authority>,
        members: Option<&MemberCredentials>,
        now: Timestamp,
    ) -> Result<Authorities> {
        let generate = || Authority::generate(&self.realm, lifetime_by_clock(now, self.authority_lifetime));
        let mut unexpired = stored.into_iter().filter(|authority| !remaining_lifetime(authority, now).is_zero());
        let Some(current) = unexpired.next() else { return Ok(Authorities { current: generate()?, next: None }) };
        let remaining = remaining_lifetime(&current, now);

        let Some(next) = unexpired.next() else {
            let expires_soon = remaining <= 2 * self.certificate_lifetime;
            let outlives_policy = remaining > self.authority_lifetime + self.certificate_lifetime;
            let next = if expires_soon || outlives_policy { Some(generate()?) } else { None };
            return Ok(Authorities { current, next });
        };

        let next_certificate = Certificate::parse(next.cert_pem())?;
        let is_trusted_everywhere = members.is_some_and(|members| {
            members.trusted().contains(&next_certificate) && members.time_in_stage(now) >= self.certificate_lifetime
        });
        if is_trusted_everywhere || remaining <= self.certificate_lifetime / 2 {
            return Ok(Authorities { current: next, next: None });
        }
        Ok(Authorities { current, next: Some(next) })
    }
}

/// Brings the credentials of a member, an administrator or a `BlobAccess` to the stage that the cluster is in.
#[derive(Debug, Clone)]
pub(crate) struct Issuer {
    pub policy: Policy,
    /// The certificate of `authority`.
    pub ca_certificate: Certificate,
    authority: Authority,
    trusted: Vec<Certificate>,
    /// False while some pods may not trust `authority` yet.
    may_sign: bool,
}

impl Issuer {
    pub fn new(
        policy: Policy,
        authorities: Authorities,
        members: Option<&MemberCredentials>,
        now: Timestamp,
    ) -> Result<Self> {
        let ca_certificate = Certificate::parse(authorities.current.cert_pem())?;
        let mut desired = vec![ca_certificate.clone()];
        if let Some(next) = &authorities.next {
            desired.push(Certificate::parse(next.cert_pem())?);
        }

        let mut trusted = members.map(MemberCredentials::trusted).unwrap_or_default();
        let leaf = members.and_then(|members| Certificate::parse(&members.pem.cert).ok());
        let has_propagated = members.is_some_and(|members| members.time_in_stage(now) >= policy.propagation_delay());
        let signs_already = leaf.as_ref().is_some_and(|leaf| leaf.is_signed_by(&ca_certificate));
        let cannot_wait = leaf.is_none_or(|leaf| time_between(now, leaf.expires()) <= policy.propagation_delay() / 2);
        let may_sign = signs_already || cannot_wait || (has_propagated && trusted.contains(&ca_certificate));

        // An old CA stays trusted until every pod has a certificate from the current one.
        let may_drop_old = signs_already && has_propagated;
        trusted.retain(|ca| ca.expires() > now && (desired.contains(ca) || !may_drop_old));
        for ca in desired {
            if !trusted.contains(&ca) {
                trusted.push(ca);
            }
        }
        Ok(Self { policy, ca_certificate, authority: authorities.current, trusted, may_sign })
    }

    /// Credentials for `role` with the present list of trusted CAs. An `existing` certificate is kept until it is due.
    pub fn renew(&self, existing: Option<&Pem>, role: Role, now: Timestamp) -> Result<Pem> {
        let identity = Identity { realm: self.policy.realm.clone(), role };
        let ca: String = self.trusted.iter().map(Certificate::pem).collect();
        if let Some(existing) = existing {
            let updated = Pem { ca: ca.clone(), ..existing.clone() };
            if self.can_keep(&updated, &identity, now) {
                return Ok(updated);
            }
        }
        let (cert, key) = self.authority.issue(&identity, lifetime_by_clock(now, self.policy.certificate_lifetime))?;
        Ok(Pem { ca, cert, key })
    }

    /// Whether the certificate in `pem` needs no renewal yet.
    fn can_keep(&self, pem: &Pem, identity: &Identity, now: Timestamp) -> bool {
        let Ok(leaf) = Certificate::parse(&pem.cert) else { return false };
        let Ok(credentials) = Credentials::from_pem(pem) else { return false };
        let remaining = time_between(now, leaf.expires());
        if Identity::of_credentials(&credentials) != *identity || remaining.is_zero() {
            return false;
        }
        if !self.may_sign {
            return self.trusted.iter().any(|ca| leaf.is_signed_by(ca));
        }

        let lifetime = self.policy.certificate_lifetime;
        // A certificate that expires with its CA gains nothing from a renewal.
        let is_fresh = remaining > lifetime / 2 || leaf.expires() >= self.ca_certificate.expires();
        let outlives_policy = remaining > lifetime + self.policy.propagation_delay();
        leaf.is_signed_by(&self.ca_certificate) && is_fresh && !outlives_policy
    }

    /// Renews the members' credentials, and notes whether that begins a new stage.
    pub fn renew_members(&self, existing: Option<&MemberCredentials>, now: Timestamp) -> Result<MemberCredentials> {
        let pem = self.renew(existing.map(|existing| &existing.pem), Role::Member, now)?;
        let is_from_current_ca =
            |pem: &Pem| Certificate::parse(&pem.cert).is_ok_and(|leaf| leaf.is_signed_by(&self.ca_certificate));
        let same_stage =
            existing.filter(|old| old.pem.ca == pem.ca && is_from_current_ca(&old.pem) == is_from_current_ca(&pem));
        Ok(MemberCredentials { stage_since: same_stage.map_or(now, |old| old.stage_since), pem })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    /// The time between two reconciles.
    const TICK: Duration = Duration::from_secs(120);

    /// Reconciles one cluster's credentials on a simulated clock.
    struct Simulation {
        policy: Policy,
        now: Timestamp,
        own_authorities: Vec<Authority>,
        user_authority: Option<Authority>,
        /// The members' Secret after each reconcile.
        history: Vec<MemberCredentials>,
    }

    impl Simulation {
        fn new() -> Self {
            let realm = "main.storage.blobweave".into();
            Self {
                policy: Policy { realm, certificate_lifetime: HOUR, authority_lifetime: 4 * HOUR },
                now: Timestamp::now(),
                own_authorities: Vec::new(),
                user_authority: None,
                history: Vec::new(),
            }
        }

        fn reconcile(&mut self) {
            self.now += TICK;
            let members = self.history.last();
            let authorities = if let Some(current) = self.user_authority.clone() {
                Authorities { current, next: None }
            } else {
                let rotated = self.policy.rotate_authorities(self.own_authorities.clone(), members, self.now).unwrap();
                self.own_authorities = vec![rotated.current.clone()];
                self.own_authorities.extend(rotated.next.clone());
                rotated
            };
            let issuer = Issuer::new(self.policy.clone(), authorities, members, self.now).unwrap();
            self.history.push(issuer.renew_members(members, self.now).unwrap());
        }

        /// Checks after each reconcile that an up-to-date pod can talk with pods that are up to four minutes behind.
        fn run(&mut self, reconciles: usize) {
            for _ in 0..reconciles {
                self.reconcile();
                let newest = self.history.last().unwrap();
                for recent in self.history.iter().rev().take(3) {
                    assert!(self.accepts(recent, newest));
                    assert!(self.accepts(newest, recent));
                }
            }
        }

        fn accepts(&self, server: &MemberCredentials, client: &MemberCredentials) -> bool {
            let leaf = Certificate::parse(&client.pem.cert).unwrap();
            leaf.expires() > self.now && server.trusted().iter().any(|ca| leaf.is_signed_by(ca))
        }

        /// How often the members' Secret has changed.
        fn writes(&self) -> usize {
            let pairs = self.history.iter().zip(&self.history[1..]);
            pairs.filter(|(old, new)| old.pem != new.pem || old.stage_since != new.stage_since).count()
        }
    }

    #[test]
    fn the_operators_ca_is_rotated_with_no_moment_of_distrust_and_few_writes() {
        let mut simulation = Simulation::new();
        simulation.run(14);
        assert_eq!(simulation.writes(), 0);

        simulation.run(90);
        let first = simulation.history[0].trusted();
        let last = simulation.history.last().unwrap().trusted();
        assert!(first.len() == 1 && last.len() == 1 && first != last);
        assert!((7..=10).contains(&simulation.writes()), "{}", simulation.writes());
    }

    #[test]
    fn a_users_ca_takes_over_in_three_stages_and_causes_no_writes_as_it_nears_expiry() {
        let mut simulation = Simulation::new();
        simulation.run(14);
        let authority = Authority::generate("given.blobweave", 14 * TICK + HOUR).unwrap();
        simulation.user_authority = Some(authority.clone());
        simulation.run(28);
        assert_eq!(simulation.writes(), 3);
        assert_eq!(simulation.history.last().unwrap().pem.ca, authority.cert_pem());
    }

    #[test]
    fn one_reconcile_repairs_expired_or_corrupt_credentials() {
        let faults: [fn(&mut Simulation); 5] = [
            |simulation| simulation.now += 2 * HOUR,
            |simulation| simulation.now += 10 * HOUR,
            |simulation| simulation.history[0].pem.key = "junk".into(),
            |simulation| simulation.history[0].pem.ca = "junk".into(),
            |simulation| simulation.policy.realm = "other.blobweave".into(),
        ];
        for inject in faults {
            let mut simulation = Simulation::new();
            simulation.run(1);
            inject(&mut simulation);
            simulation.reconcile();

            let repaired = &simulation.history[1];
            assert!(simulation.accepts(repaired, repaired));
            let identity = Identity::of_credentials(&Credentials::from_pem(&repaired.pem).unwrap());
            assert_eq!(identity.realm, simulation.policy.realm);
        }
    }
}
