//! Quantities as people write them, and as Kubernetes does.

use blobweave_core::Invalid;
use blobweave_core::units::{format_size, parse_size};
use serde_json::Value;

use super::plan::Plan;
use crate::error::{Error, Result};

const SUFFIXES: [&str; 13] = ["", "k", "M", "G", "T", "P", "E", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];

/// Respells the plan's sizes and resources for Kubernetes, which would refuse `10GiB` with only a regular expression.
pub(super) fn respell(plan: &mut Plan) -> Result<()> {
    for set in plan.sets.iter_mut().filter(|set| set.wanted > 0) {
        let name = &set.name;
        let refusal = |field: &str, cause: Invalid| Error::Refused {
            reason: "InvalidSpec",
            message: format!("{field} of {name}: {cause}"),
        };
        set.storage.size = size(&set.storage.size).map_err(|cause| refusal("storage.size", cause))?;
        let Some(resources) = &mut set.pods.resources else { continue };
        for (bound, quantities) in [("requests", &mut resources.requests), ("limits", &mut resources.limits)] {
            for (kind, quantity) in quantities {
                let Value::String(text) = quantity else { continue };
                let is_size = kind == "memory" || kind == "ephemeral-storage" || kind.starts_with("hugepages-");
                let respelt = if is_size { size(text) } else { amount(text) };
                *text = respelt.map_err(|cause| refusal(&format!("pods.resources.{bound}.{kind}"), cause))?;
            }
        }
    }
    Ok(())
}

fn after_number(text: &str) -> &str {
    text.trim_start_matches(|it: char| it.is_ascii_digit() || it == '.')
}

/// A number such as `2`, `0.5` or `129e6`.
fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite() && number.is_sign_positive())
}

/// It keeps the unit that was written, if Kubernetes has that one.
fn size(text: &str) -> Result<String, Invalid> {
    if let Some(bytes) = number(text).filter(|_| text.contains(['e', 'E'])) {
        return size(&bytes.ceil().to_string());
    }
    let (bytes, text) = (parse_size(text)?, text.trim_end_matches('B'));
    Ok(if SUFFIXES.contains(&after_number(text)) { text.to_owned() } else { format_size(bytes) })
}

fn amount(text: &str) -> Result<String, Invalid> {
    if number(text.strip_suffix('m').unwrap_or(text)).is_some() {
        return Ok(text.to_owned());
    }
    Err(Invalid(format!("{text:?} is not an amount: write a number, or thousandths, like 2 or 500m")))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::cluster::example;

    fn respelt(spec: &Value) -> Result<Plan> {
        let mut plan = Plan::of(&example::cluster(spec));
        respell(&mut plan).map(|()| plan)
    }

    #[test]
    fn a_size_keeps_its_unit_where_kubernetes_has_it() {
        for (written, sent) in [
            ("10G", "10G"),
            ("10GB", "10G"),
            ("10GiB", "10Gi"),
            ("1.5Ti", "1.5Ti"),
            ("4 gi", "4Gi"),
            ("3e9", "3000000000"),
        ] {
            let plan = respelt(&json!({"versionManagers": {"storage": {"size": written}}})).unwrap();
            assert_eq!(plan.managers().storage.size, sent);
        }
    }

    #[test]
    fn a_resource_is_respelt_or_refused_in_words() {
        let limits = |limits: Value| {
            let plan = respelt(&json!({"pods": {"resources": {"limits": limits}}}));
            plan.map(|plan| json!(plan.managers().pods.resources)["limits"].clone()).map_err(|error| error.to_string())
        };
        let sent = limits(json!({"memory": "4GiB", "cpu": "500m", "ephemeral-storage": 1024}));
        assert_eq!(sent, Ok(json!({"memory": "4Gi", "cpu": "500m", "ephemeral-storage": 1024})));
        for (kind, text, cause) in
            [("memory", "lots", "not a size"), ("memory", "512m", "ambiguous"), ("cpu", "2 cores", "not an amount")]
        {
            let said = limits(json!({kind: text})).unwrap_err();
            assert!(
                said.starts_with(&format!("pods.resources.limits.{kind} of main-")) && said.contains(cause),
                "{said}"
            );
        }
    }
}
