//! Refuses a spec that does not fit what exists.
//!
//! The CRD's rules catch such edits. They cannot catch a `BlobCluster` that is deleted and applied again, changed,
//! over the data of the old one.

use std::collections::BTreeSet;

use crate::error::Refusal;
use crate::fetch::Existing;
use crate::plan::{MemberSet, Plan};

pub(crate) fn validate(plan: &Plan, existing: &Existing) -> Result<(), Refusal> {
    if let Some(stranger) = existing.strangers.first() {
        let message =
            format!("{stranger} exists and is not this cluster's: remove it, or give the BlobCluster another name");
        return Err(Refusal { reason: "NameTaken", message });
    }
    if let Some(founded) = existing.record.as_ref().map(|record| record.version_managers)
        && founded != plan.managers.replicas
    {
        let message = format!(
            "the cluster was founded with {founded} version managers, and that cannot change: delete the BlobCluster \
             and apply it with that number; or, {}",
            plan.how_to_start_anew()
        );
        return Err(Refusal { reason: "ManagersChanged", message });
    }
    let planned: BTreeSet<String> = plan.sets().flat_map(MemberSet::claims).collect();
    if let Some(claim) = existing.claims.iter().find(|claim| !planned.contains(*claim)) {
        let message = format!(
            "the spec has no member for the claim {claim}, which may hold the only copy of some data: add its pool or \
             replica to the spec; or, {}",
            plan.how_to_start_anew()
        );
        return Err(Refusal { reason: "MemberMissing", message });
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::plan::example;
    use crate::record::Record;

    #[test]
    fn a_cluster_that_is_applied_again_may_only_grow() {
        let old = Plan::of(&example(json!({})));
        let existing = Existing {
            record: Some(Record { cluster_id: "c1".into(), version_managers: 3 }),
            claims: old.sets().flat_map(MemberSet::claims).collect(),
            ..Existing::default()
        };
        let cases = [
            (json!({}), None),
            (json!({"providerPools": [{"name": "default", "replicas": 4}, {"name": "fast"}]}), None),
            (json!({"versionManagers": {"replicas": 5}}), Some("ManagersChanged")),
            (json!({"metadataShards": {"replicas": 2}}), Some("MemberMissing")),
            (json!({"providerPools": [{"name": "fast"}]}), Some("MemberMissing")),
        ];
        for (spec, reason) in cases {
            let refusal = validate(&Plan::of(&example(spec.clone())), &existing).err();
            assert_eq!(refusal.map(|refusal| refusal.reason), reason, "{spec}");
        }
    }
}
