//! Converts the sizes and amounts in a spec to Kubernetes quantities, and Kubernetes quantities to bytes.

use blobweave_core::Invalid;
use blobweave_core::units::{format_size, parse_size};
use serde_json::Value;

use super::plan::Plan;
use crate::error::{Error, Result};

const KUBERNETES_SIZE_SUFFIXES: [&str; 13] = ["", "k", "M", "G", "T", "P", "E", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];

/// The bytes in a quantity, or 0 if it does not parse. Kubernetes writes a fraction such as 0.3Gi in thousandths.
pub(super) fn to_bytes(quantity: &str) -> u64 {
    match quantity.strip_suffix('m') {
        Some(thousandths) => thousandths.parse::<u64>().unwrap_or_default().div_ceil(1000),
        None => parse_size(quantity).unwrap_or_default(),
    }
}

/// Rewrites the plan's sizes and resources in Kubernetes' notation, before they are applied. The API server would
/// reject `10GiB`, and explain that with nothing but a regular expression.
pub(super) fn normalize(plan: &mut Plan) -> Result<()> {
    for set in plan.sets.iter_mut().filter(|set| set.desired_replicas > 0) {
        let name = &set.name;
        let invalid = |field: &str, cause: Invalid| Error::Stalled {
            reason: "InvalidSpec",
            message: format!("{field} of {name}: {cause}"),
        };
        set.storage.size = normalize_size(&set.storage.size).map_err(|cause| invalid("storage.size", cause))?;

        let Some(resources) = &mut set.pod_settings.resources else { continue };
        for (section, quantities) in [("requests", &mut resources.requests), ("limits", &mut resources.limits)] {
            for (resource, quantity) in quantities {
                let Value::String(text) = quantity else { continue };
                let normalized = if is_in_bytes(resource) { normalize_size(text) } else { check_amount(text) };
                *text = normalized.map_err(|cause| invalid(&format!("pods.resources.{section}.{resource}"), cause))?;
            }
        }
    }
    Ok(())
}

fn is_in_bytes(resource: &str) -> bool {
    resource == "memory" || resource == "ephemeral-storage" || resource.starts_with("hugepages-")
}

/// Parses a number that is not negative, such as `2`, `0.5` or `129e6`.
fn parse_number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite() && number.is_sign_positive())
}

/// Keeps the unit as it was written, if Kubernetes has that unit.
fn normalize_size(text: &str) -> Result<String, Invalid> {
    if text.contains(['e', 'E'])
        && let Some(bytes) = parse_number(text)
    {
        return normalize_size(&bytes.ceil().to_string());
    }
    let bytes = parse_size(text)?;
    let text = text.trim_end_matches('B');
    let suffix = text.trim_start_matches(|character: char| character.is_ascii_digit() || character == '.');
    Ok(if KUBERNETES_SIZE_SUFFIXES.contains(&suffix) { text.to_owned() } else { format_size(bytes) })
}

/// Returns `text` as it is, if it is an amount such as `2` or `500m`.
fn check_amount(text: &str) -> Result<String, Invalid> {
    if parse_number(text.strip_suffix('m').unwrap_or(text)).is_some() {
        return Ok(text.to_owned());
    }
    Err(Invalid(format!("{text:?} is not an amount: write a number, or thousandths, like 2 or 500m")))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::cluster::test_cluster::resource;

    fn normalized(spec: &Value) -> Result<Plan> {
        let mut plan = Plan::from_spec(&resource(spec));
        normalize(&mut plan)?;
        Ok(plan)
    }

    #[test]
    fn a_size_keeps_its_unit_where_kubernetes_has_it() {
        for (written, applied) in [
            ("10G", "10G"),
            ("10GB", "10G"),
            ("10GiB", "10Gi"),
            ("1.5Ti", "1.5Ti"),
            ("4 gi", "4Gi"),
            ("3e9", "3000000000"),
        ] {
            let plan = normalized(&json!({"versionManagers": {"storage": {"size": written}}})).unwrap();
            assert_eq!(plan.managers().storage.size, applied);
        }
    }

    #[test]
    fn a_resource_is_normalized_or_refused_with_a_readable_cause() {
        let with_limits = |limits: Value| normalized(&json!({"pods": {"resources": {"limits": limits}}}));
        let plan = with_limits(json!({"memory": "4GiB", "cpu": "500m", "ephemeral-storage": 1024})).unwrap();
        let applied = json!(plan.managers().pod_settings.resources);
        assert_eq!(applied["limits"], json!({"memory": "4Gi", "cpu": "500m", "ephemeral-storage": 1024}));

        for (name, text, cause) in
            [("memory", "lots", "not a size"), ("memory", "512m", "ambiguous"), ("cpu", "2 cores", "not an amount")]
        {
            let message = with_limits(json!({name: text})).unwrap_err().to_string();
            assert!(message.starts_with(&format!("pods.resources.limits.{name} of main-")), "{message}");
            assert!(message.contains(cause), "{message}");
        }
    }
}
