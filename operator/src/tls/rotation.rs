//! When certificates are renewed, and how one CA replaces another while everything runs.
//!
//! A new CA is first trusted everywhere, then signs, and last the old one is dropped. Each of the three waits for the
//! one before to reach every pod. Which comes next follows from the members' Secret.

use std::time::Duration;

use blobweave_client::{Credentials, Pem, Result};
use blobweave_rpc::tls::{Authority, Certificate, Identity, Role};
use jiff::Timestamp;

/// The kubelet refreshes a mounted Secret within about two minutes.
const LONGEST_SETTLING: Duration = Duration::from_secs(300);

#[derive(Debug, Clone)]
pub(crate) struct Terms {
    pub realm: String,
    pub certificate: Duration,
    pub authority: Duration,
}

/// The operator's own CA, and the one that is to follow it.
#[derive(Debug, Clone, Default)]
pub(crate) struct Own {
    pub current: Option<Authority>,
    pub next: Option<Authority>,
}

/// What the members have.
#[derive(Debug, Clone)]
pub(crate) struct Held {
    pub pem: Pem,
    /// When the trusted CAs, or the one that signs, last changed.
    pub since: Timestamp,
}

fn span(from: Timestamp, to: Timestamp) -> Duration {
    to.duration_since(from).try_into().unwrap_or_default()
}

fn left(authority: &Authority, now: Timestamp) -> Duration {
    Certificate::parse(authority.cert_pem()).map_or(Duration::ZERO, |own| span(now, own.expires()))
}

/// Certificates are dated by the machine's clock, which has gone on since `now`.
fn ending(now: Timestamp, lifetime: Duration) -> Duration {
    span(Timestamp::now(), now.checked_add(lifetime).unwrap_or(Timestamp::MAX))
}

impl Held {
    fn trusted(&self) -> Vec<Certificate> {
        Certificate::parse_all(&self.pem.ca).unwrap_or_default()
    }
}

impl Terms {
    /// For how long a change is given to reach every pod.
    pub fn settling(&self) -> Duration {
        LONGEST_SETTLING.min(self.certificate / 4)
    }

    /// The CA to sign with, and its successor.
    ///
    /// A successor is trusted for a certificate's whole lifetime before it signs. By then, even a program that takes
    /// new credentials only when its own run out has heard of it.
    pub fn succession(&self, own: Own, held: Option<&Held>, now: Timestamp) -> Result<(Authority, Option<Authority>)> {
        let generate = || Authority::generate(&self.realm, ending(now, self.authority));
        let mut live = [own.current, own.next].into_iter().flatten().filter(|it| !left(it, now).is_zero());
        let Some(current) = live.next() else { return Ok((generate()?, None)) };
        let remaining = left(&current, now);
        let Some(next) = live.next() else {
            let is_due = remaining <= 2 * self.certificate || remaining > self.authority + self.certificate;
            return Ok((current, is_due.then(generate).transpose()?));
        };
        let announced = Certificate::parse(next.cert_pem())?;
        let is_known =
            held.is_some_and(|it| it.trusted().contains(&announced) && span(it.since, now) >= self.certificate);
        Ok(if is_known || remaining <= self.certificate / 2 { (next, None) } else { (current, Some(next)) })
    }
}

/// Brings any holder's credentials to the stage that the cluster is in.
#[derive(Debug, Clone)]
pub(crate) struct Issuer {
    pub terms: Terms,
    pub signer: Certificate,
    authority: Authority,
    trusted: Vec<Certificate>,
    /// False while some may not have heard of `authority` yet.
    may_sign: bool,
}

impl Issuer {
    pub fn new(
        terms: Terms,
        (authority, next): (Authority, Option<Authority>),
        held: Option<&Held>,
        now: Timestamp,
    ) -> Result<Self> {
        let signer = Certificate::parse(authority.cert_pem())?;
        let next = next.map(|next| Certificate::parse(next.cert_pem())).transpose()?;
        let wanted: Vec<Certificate> = std::iter::once(signer.clone()).chain(next).collect();

        let mut trusted = held.map(Held::trusted).unwrap_or_default();
        let leaf = held.and_then(|held| Certificate::parse(&held.pem.cert).ok());
        let has_settled = held.is_some_and(|held| span(held.since, now) >= terms.settling());
        let signs = leaf.as_ref().is_some_and(|leaf| leaf.is_signed_by(&signer));
        let cannot_wait = leaf.is_none_or(|leaf| span(now, leaf.expires()) <= terms.settling() / 2);
        let may_sign = signs || cannot_wait || (has_settled && trusted.contains(&signer));

        trusted.retain(|old| old.expires() > now && (wanted.contains(old) || !(signs && has_settled)));
        for new in wanted {
            if !trusted.contains(&new) {
                trusted.push(new);
            }
        }
        Ok(Self { terms, signer, authority, trusted, may_sign })
    }

    /// It keeps the certificate in `held` for as long as that will do.
    pub fn renew(&self, held: Option<&Pem>, role: Role, now: Timestamp) -> Result<Pem> {
        let identity = Identity { realm: self.terms.realm.clone(), role };
        let ca: String = self.trusted.iter().map(Certificate::pem).collect();
        let kept = held.map(|held| Pem { ca: ca.clone(), ..held.clone() });
        if let Some(kept) = kept.filter(|kept| self.will_do(kept, &identity, now)) {
            return Ok(kept);
        }
        let (cert, key) = self.authority.issue(&identity, ending(now, self.terms.certificate))?;
        Ok(Pem { ca, cert, key })
    }

    fn will_do(&self, pem: &Pem, identity: &Identity, now: Timestamp) -> bool {
        let (Ok(leaf), Ok(credentials)) = (Certificate::parse(&pem.cert), Credentials::from_pem(pem)) else {
            return false;
        };
        let (remaining, lifetime) = (span(now, leaf.expires()), self.terms.certificate);
        if Identity::of_credentials(&credentials) != *identity || remaining.is_zero() {
            return false;
        }
        if !self.may_sign {
            return self.trusted.iter().any(|authority| leaf.is_signed_by(authority));
        }
        // One that ends with its CA cannot be bettered.
        let is_fresh = remaining > lifetime / 2 || leaf.expires() >= self.signer.expires();
        leaf.is_signed_by(&self.signer) && is_fresh && remaining <= lifetime + self.terms.settling()
    }

    /// The members' next credentials.
    pub fn renew_members(&self, held: Option<&Held>, now: Timestamp) -> Result<Held> {
        let pem = self.renew(held.map(|held| &held.pem), Role::Member, now)?;
        let is_signed = |pem: &Pem| Certificate::parse(&pem.cert).is_ok_and(|leaf| leaf.is_signed_by(&self.signer));
        let same_stage = held.filter(|held| held.pem.ca == pem.ca && is_signed(&held.pem) == is_signed(&pem));
        Ok(Held { since: same_stage.map_or(now, |held| held.since), pem })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    const TICK: Duration = Duration::from_secs(120);

    /// The members' Secret, as each pass leaves it.
    struct Story {
        terms: Terms,
        now: Timestamp,
        own: Own,
        given: Option<Authority>,
        held: Vec<Held>,
    }

    impl Story {
        fn new() -> Self {
            let terms = Terms { realm: "main.storage.blobweave".into(), certificate: HOUR, authority: 4 * HOUR };
            Self { terms, now: Timestamp::now(), own: Own::default(), given: None, held: Vec::new() }
        }

        fn pass(&mut self) {
            self.now += TICK;
            let held = self.held.last();
            let signers = self.given.clone().map(|given| (given, None)).unwrap_or_else(|| {
                let (current, next) = self.terms.succession(self.own.clone(), held, self.now).unwrap();
                self.own = Own { current: Some(current.clone()), next: next.clone() };
                (current, next)
            });
            let issuer = Issuer::new(self.terms.clone(), signers, held, self.now).unwrap();
            self.held.push(issuer.renew_members(held, self.now).unwrap());
        }

        /// After each pass, pods that have its outcome can talk with those that are up to four minutes behind.
        fn run(&mut self, passes: usize) {
            for _ in 0..passes {
                self.pass();
                let (newest, about) = (&self.held[self.held.len() - 1], self.held.iter().rev().take(3));
                assert!(about.into_iter().all(|it| self.accepts(it, newest) && self.accepts(newest, it)));
            }
        }

        fn accepts(&self, judge: &Held, caller: &Held) -> bool {
            let leaf = Certificate::parse(&caller.pem.cert).unwrap();
            leaf.expires() > self.now && judge.trusted().iter().any(|ca| leaf.is_signed_by(ca))
        }

        fn changes(&self) -> usize {
            self.held.windows(2).filter(|pair| pair[0].pem != pair[1].pem || pair[0].since != pair[1].since).count()
        }
    }

    #[test]
    fn the_own_ca_is_replaced_with_no_moment_of_distrust_and_few_writes() {
        let mut story = Story::new();
        story.run(14);
        assert_eq!(story.changes(), 0);
        story.run(90);
        let (first, last) = (story.held[0].trusted(), story.held.last().unwrap().trusted());
        assert!(first.len() == 1 && last.len() == 1 && first != last);
        assert!((7..=10).contains(&story.changes()), "{}", story.changes());
    }

    #[test]
    fn a_given_ca_takes_over_in_three_stages_and_one_that_is_running_out_causes_no_writes() {
        let mut story = Story::new();
        story.run(14);
        let given = Authority::generate("given.blobweave", 14 * TICK + HOUR).unwrap();
        story.given = Some(given.clone());
        story.run(28);
        assert_eq!((story.changes(), &*story.held.last().unwrap().pem.ca), (3, given.cert_pem()));
    }

    #[test]
    fn one_pass_mends_credentials_that_have_expired_or_were_spoilt() {
        let spoilers: [fn(&mut Story); 5] = [
            |story| story.now += 2 * HOUR,
            |story| story.now += 10 * HOUR,
            |story| story.held[0].pem.key = "junk".into(),
            |story| story.held[0].pem.ca = "junk".into(),
            |story| story.terms.realm = "other.blobweave".into(),
        ];
        for spoil in spoilers {
            let mut story = Story::new();
            story.run(1);
            spoil(&mut story);
            story.pass();
            let mended = &story.held[1];
            assert!(story.accepts(mended, mended));
            assert_eq!(Identity::of_credentials(&Credentials::from_pem(&mended.pem).unwrap()).realm, story.terms.realm);
        }
    }
}
